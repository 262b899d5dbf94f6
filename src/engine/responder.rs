//! The gateway as some of the slaves on another master's line: which frames are for it, and whether a reply may go.
//!
//! The master has no transaction id. So a reply goes only while its request is the last thing that was heard.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::station::{Station, Step};
use super::watch::REOPEN_INTERVAL;
use crate::config::{Line, Master};
use crate::protocol::ascii::{self, Decoder};
use crate::protocol::mistake::{Legibility, Mistake};
use crate::protocol::rtu;
use crate::protocol::scanner::Echo;
use crate::protocol::scanner::requests::{Piece, Requests};
use crate::protocol::serial::{Framing, Serial};

/// So many bytes may be a driver that lets go of the line, or the start of the next request. A pause tells.
const MOST_STRAYS: usize = 2;

#[derive(Debug, PartialEq, Eq)]
pub enum News {
    PortOpened,
    PortDown(String),
    /// Its reply has to bring this `number`.
    Request {
        number: u16,
        unit: u8,
        pdu: Vec<u8>,
    },
    /// The master no longer waits for the reply.
    GaveUp,
    Mistake(Mistake),
}

enum Phase {
    Listening,
    Asked(u8),
    Answering(Vec<u8>),
}

pub struct Responder {
    master: Arc<Master>,
    phase: Phase,
    /// Of the last request.
    number: u16,
    requests: Requests,
    ascii: Decoder,
    last_heard: Instant,
    /// The bytes since the last frame or pause, and when that pause will be.
    unexplained: usize,
    pause: Option<Instant>,
    echo: Echo,
    legibility: Legibility,
    needs_reopening: bool,
    news: Vec<News>,
}

impl Responder {
    pub fn new(now: Instant, master: Arc<Master>) -> Self {
        let (requests, ascii, legibility, news) = Default::default();
        Self {
            echo: master.echo.map_or(Echo::Unknown, |echoes| if echoes { Echo::Expected } else { Echo::Absent }),
            master,
            phase: Phase::Listening,
            number: 0,
            requests,
            ascii,
            last_heard: now,
            unexplained: 0,
            pause: None,
            legibility,
            needs_reopening: false,
            news,
        }
    }

    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }

    pub fn reconfigure(&mut self, master: Arc<Master>) {
        let (old, new) = (&self.master, &master);
        self.needs_reopening |= !new.line.has_port_of(&old.line)
            || (new.echo, new.line.defaults.serial) != (old.echo, old.line.defaults.serial);
        self.master = master;
    }

    /// Without a `reply`, the master is left to time out.
    pub fn answer(&mut self, number: u16, reply: Option<&[u8]>) {
        if let (Phase::Asked(unit), true) = (&self.phase, number == self.number) {
            self.phase = reply.map_or(Phase::Listening, |reply| Phase::Answering(rtu::frame(*unit, reply)));
        }
    }

    /// Whether a reply is yet to be sent, or may be on its way out.
    pub fn is_answering(&self) -> bool {
        matches!(self.phase, Phase::Answering(_)) || self.requests.own_frame.is_some()
    }

    fn serial(&self) -> Serial {
        self.master.line.defaults.serial
    }

    fn give_up(&mut self) {
        if matches!(std::mem::replace(&mut self.phase, Phase::Listening), Phase::Asked(_)) {
            self.news.push(News::GaveUp);
        }
    }

    fn take(&mut self, piece: Piece) {
        if piece.is_stray() {
            return;
        }
        self.legibility.note(!matches!(piece, Piece::Noise(_)));
        self.news.extend(self.legibility.take_mistake().map(News::Mistake));
        let (is_request, frame) = match piece {
            Piece::Request(frame) => (true, frame),
            Piece::Reply(frame) => (false, frame),
            Piece::Noise(_) => return self.requests.own_frame = None,
        };
        self.unexplained = self.requests.held().len();
        // The echo of the reply to a single write is that write again, and would be carried out for ever.
        match self.requests.own_frame.take().map(|own| own == frame) {
            Some(true) if !is_request => self.learn(Echo::Expected),
            Some(true) if self.echo != Echo::Absent => return,
            Some(false) => self.learn(Echo::Absent),
            _ => {}
        }
        self.give_up();
        if is_request && self.master.units.contains(&frame[0]) {
            self.number = self.number.wrapping_add(1);
            self.phase = Phase::Asked(frame[0]);
            self.news.push(News::Request { number: self.number, unit: frame[0], pdu: rtu::pdu(&frame).to_vec() });
        }
    }

    /// An adapter that has echoed once is not trusted to have stopped.
    fn learn(&mut self, echo: Echo) {
        if self.master.echo.is_none() && self.echo != Echo::Expected {
            self.echo = echo;
        }
    }

    fn take_ascii(&mut self, piece: Option<ascii::Piece>) {
        match piece {
            Some(ascii::Piece::Frame(frame)) => self.take(Piece::of(frame)),
            Some(ascii::Piece::Damaged(bytes) | ascii::Piece::Noise(bytes)) => self.take(Piece::Noise(bytes.len())),
            None => {}
        }
    }

    fn scan(&mut self, paused: bool) {
        while let Some(piece) = self.requests.next(paused) {
            self.take(piece);
        }
        let rest = if paused { self.ascii.flush() } else { None };
        self.take_ascii(rest);
    }

    fn await_pause(&mut self, after: Instant, length: Duration) {
        self.pause = self.pause.filter(|_| self.requests.own_frame.is_some()).max(Some(after + length));
    }

    /// A byte or two after the request have had the time to be followed by more.
    fn sending_time(&self) -> Option<Instant> {
        let serial = self.serial();
        let wait = if self.unexplained > 0 { serial.pause() } else { serial.silence() };
        matches!(self.phase, Phase::Answering(_)).then(|| self.last_heard + wait)
    }
}

impl Station for Responder {
    fn line(&self) -> &Arc<Line> {
        &self.master.line
    }

    fn port_opened(&mut self, now: Instant, _: bool) {
        self.give_up();
        *self = Self { number: self.number, news: self.take_news(), ..Self::new(now, self.master.clone()) };
        self.news.push(News::PortOpened);
    }

    fn port_down(&mut self, now: Instant, fault: String) -> Instant {
        self.give_up();
        self.requests.own_frame = None;
        self.news.push(News::PortDown(fault));
        now + REOPEN_INTERVAL
    }

    fn sent(&mut self, _: Instant, after: Instant) {
        let length = self.requests.own_frame.as_ref().map_or(0, Vec::len);
        self.await_pause(after + self.serial().frame_time(length), self.serial().pause());
    }

    fn received(&mut self, now: Instant, bytes: &[u8]) {
        self.last_heard = now;
        for byte in bytes {
            self.unexplained += 1;
            if self.serial().framing == Framing::Ascii {
                let piece = self.ascii.push(*byte);
                self.take_ascii(piece);
            } else {
                self.requests.push(&[*byte]);
                self.scan(false);
            }
        }
        if self.unexplained > MOST_STRAYS {
            self.give_up();
        }
        let is_inside_frame = self.ascii.is_inside_frame();
        self.await_pause(
            now,
            if is_inside_frame { ascii::LONGEST_GAP } else { self.serial().pause_after(bytes.len()) },
        );
    }

    fn may_act(&self, now: Instant) -> bool {
        self.pause.into_iter().chain(self.sending_time()).any(|due| due <= now)
    }

    fn step(&mut self, now: Instant) -> Step {
        if self.needs_reopening {
            return Step::Reopen;
        }
        if self.pause.take_if(|pause| *pause <= now).is_some() {
            self.scan(true);
            self.unexplained = 0;
            if self.requests.own_frame.take().is_some() {
                self.learn(Echo::Absent);
            }
        }
        if self.sending_time().is_some_and(|due| due <= now)
            && let Phase::Answering(frame) = std::mem::replace(&mut self.phase, Phase::Listening)
        {
            let bytes = self.serial().encode(&frame);
            self.requests.own_frame = Some(frame);
            return Step::Send(bytes, self.serial());
        }
        Step::Wait(self.pause.into_iter().chain(self.sending_time()).min())
    }
}
