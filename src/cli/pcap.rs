//! Saves frames for Wireshark. It decodes RTU only after preferences are set by hand, and Modbus TCP on port 502 as it
//! is. So each line's frames are dressed as one TCP connection between two documentation addresses.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::{Error, Result};
use crate::health::trace::{Entry, EntryKind};
use crate::protocol::MAX_PDU;
use crate::protocol::mbap::{self, Header};
use crate::text;

const MASTER: [u8; 4] = [192, 0, 2, 1];
const SLAVES: [u8; 4] = [192, 0, 2, 2];
const FIRST_PORT: u16 = 50_000;

struct Stream {
    port: u16,
    transaction: u16,
    /// The sequence numbers of the master and of the slaves.
    sent: [u32; 2],
}

pub struct Capture {
    path: PathBuf,
    /// Unbuffered, so that Ctrl-C leaves a whole file.
    writer: PcapWriter<File>,
    streams: HashMap<String, Stream>,
}

fn unwritable(path: &Path, error: impl std::fmt::Display) -> Error {
    format!("cannot write {}: {error}", path.display()).into()
}

impl Capture {
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::create(path).map_err(|error| unwritable(path, error))?;
        let writer = PcapWriter::with_header(file, PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() });
        Ok(Self {
            path: path.into(),
            writer: writer.map_err(|error| unwritable(path, error))?,
            streams: HashMap::new(),
        })
    }

    pub fn add(&mut self, entry: &Entry) -> Result {
        let pdu = entry.pdu.as_deref().and_then(text::unhex).filter(|pdu| (1..=MAX_PDU).contains(&pdu.len()));
        let (unit, pdu) = entry
            .slave
            .zip(pdu)
            .ok_or_else(|| "the daemon sent no valid frame; is it of an older version?".to_string())?;
        let port = FIRST_PORT.wrapping_add(self.streams.len() as u16);
        let stream = self.streams.entry(entry.line.clone()).or_insert(Stream { port, transaction: 0, sent: [1, 1] });
        let packet = stream.packet(unit, &pdu, entry.kind == EntryKind::Request);
        let time = Duration::try_from_secs_f64(entry.time).unwrap_or_default();
        let packet =
            PcapPacket::new(time, packet.len() as u32, packet).map_err(|error| unwritable(&self.path, error))?;
        self.writer.write_packet(&packet).map(drop).map_err(|error| unwritable(&self.path, error))
    }
}

impl Stream {
    fn packet(&mut self, unit: u8, pdu: &[u8], is_request: bool) -> Vec<u8> {
        self.transaction = self.transaction.wrapping_add(is_request.into());
        let mut payload: Vec<u8> = Vec::new();
        mbap::encode(Header { transaction: self.transaction, unit }, pdu, &mut payload);
        let (from, to) = if is_request { (0, 1) } else { (1, 0) };
        let (hosts, ports) = ([MASTER, SLAVES], [self.port, 502].map(u16::to_be_bytes));
        let (addresses, sent) = ([hosts[from], hosts[to]].concat(), self.sent.map(u32::to_be_bytes));
        // A header of five words, the flags PSH and ACK, and an open window.
        let fixed = [0x50, 0x18, 0xFF, 0xFF, 0, 0, 0, 0];
        let mut tcp = [&ports[from][..], &ports[to], &sent[from], &sent[to], &fixed, &payload].concat();
        let sum = checksum(&[&addresses[..], &[0, 6], &(tcp.len() as u16).to_be_bytes(), &tcp].concat());
        tcp[16..18].copy_from_slice(&sum);
        self.sent[from] = self.sent[from].wrapping_add(payload.len() as u32);
        let length = (20 + tcp.len() as u16).to_be_bytes();
        let mut ip = [&[0x45, 0][..], &length, &[0, 0, 0x40, 0, 64, 6, 0, 0], &addresses].concat();
        let sum = checksum(&ip);
        ip[10..12].copy_from_slice(&sum);
        [ip, tcp].concat()
    }
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    let sum = words.fold(0, |sum: u32, word| ((sum + word) & 0xFFFF) + ((sum + word) >> 16));
    (!(sum as u16)).to_be_bytes()
}
