//! A connection's bytes as requests and replies, in the protocol of its listener.

use std::time::Duration;

use crate::config::Protocol;
use crate::engine::event::Ending;
use crate::protocol::mbap::requests::{self as tcp, BrokenHeader};
use crate::protocol::mbap::{self, Header};
use crate::protocol::mistake::{Mistake, Streak};
use crate::protocol::scanner::requests::{Piece, Requests};
use crate::protocol::{BROADCAST, function, rtu};

pub enum Framer {
    Tcp(tcp::Framer),
    Rtu(RtuFramer),
}

#[derive(Default)]
pub struct RtuFramer {
    requests: Requests,
    has_paused: bool,
    /// The client has shown that it speaks RTU.
    is_proven: bool,
    illegible: Streak,
}

impl Framer {
    pub fn new(protocol: Protocol) -> Self {
        match protocol {
            Protocol::ModbusTcp => Self::Tcp(tcp::Framer::default()),
            Protocol::RtuOverTcp => Self::Rtu(RtuFramer::default()),
        }
    }

    /// Whether `bytes`, which come after a long quiet, show that the client has timed out and has no transaction ids.
    pub fn starts_anew(&mut self, bytes: &[u8]) -> bool {
        match self {
            Self::Tcp(_) => false,
            Self::Rtu(framer) => !framer.requests.resume(bytes),
        }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        match self {
            Self::Tcp(framer) => framer.push(bytes),
            Self::Rtu(framer) => {
                framer.requests.push(bytes);
                framer.has_paused = false;
            }
        }
    }

    /// Where it is holding bytes back: for how long no more must follow.
    pub fn awaited_pause(&self) -> Option<Duration> {
        match self {
            Self::Tcp(framer) => framer.awaited_pause(),
            Self::Rtu(framer) => (!self.is_empty()).then(|| tcp::pause(framer.requests.awaits_only_a_pause())),
        }
    }

    pub fn pause(&mut self) {
        match self {
            Self::Tcp(framer) => framer.pause(),
            Self::Rtu(framer) => framer.has_paused = true,
        }
    }

    pub fn next_frame(&mut self, lenient: bool) -> Result<Option<(Header, Vec<u8>)>, BrokenHeader> {
        match self {
            Self::Tcp(framer) => {
                framer.lenient = lenient;
                framer.next_frame()
            }
            Self::Rtu(framer) => framer.next_frame(),
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Tcp(framer) => framer.is_empty(),
            Self::Rtu(framer) => framer.requests.held().is_empty(),
        }
    }

    /// What the client has been seen to do wrong since this was last asked, and the unit that it means.
    pub fn take_mistake(&mut self, is_closing: bool) -> Option<(Mistake, u8)> {
        match self {
            Self::Tcp(framer) => is_closing.then(|| framer.mistake())?,
            Self::Rtu(framer) if is_closing => framer.unit_in_modbus_tcp().map(|unit| (Mistake::TcpFrames, unit)),
            // Illegible bytes name no unit, so the line of the first hears of it.
            Self::Rtu(framer) => framer.illegible.take_habit().then_some((Mistake::Illegible, 1)),
        }
    }

    /// Gives whether the client gets this reply. In RTU, it expects none to a broadcast.
    pub fn encode(&self, header: Header, ending: Ending, reply: &[u8], output: &mut Vec<u8>) -> bool {
        match self {
            Self::Tcp(_) => mbap::encode(header, reply, output),
            Self::Rtu(_) if header.unit == BROADCAST && !ending.is_relayed() => return false,
            Self::Rtu(_) => output.extend(rtu::frame(header.unit, reply)),
        }
        true
    }
}

impl RtuFramer {
    fn next_frame(&mut self) -> Result<Option<(Header, Vec<u8>)>, BrokenHeader> {
        if self.unit_in_modbus_tcp().is_some() {
            return Err(BrokenHeader);
        }
        while let Some(piece) = self.requests.next(self.has_paused) {
            if !piece.is_stray() {
                self.illegible.note(!matches!(piece, Piece::Request(_)));
            }
            if let Piece::Request(frame) = piece {
                self.is_proven = true;
                return Ok(Some((Header { transaction: 0, unit: frame[0] }, rtu::pdu(&frame).to_vec())));
            }
        }
        Ok(None)
    }

    /// Where the first bytes are a Modbus TCP request. Its header can pass the CRC, and would then be a write.
    fn unit_in_modbus_tcp(&self) -> Option<u8> {
        let held = self.requests.held();
        let (header, pdu) = mbap::decode(held).filter(|_| !self.is_proven)?;
        let is_standard = function::request_length(pdu) == function::Length::Is(pdu.len());
        (is_standard && !self.requests.explains(mbap::HEADER + pdu.len())).then_some(header.unit)
    }
}
