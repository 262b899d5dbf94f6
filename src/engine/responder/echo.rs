//! Whether the adapter hears the gateway's own replies. The echo of the reply to a single write is that write again, and
//! would be carried out for ever.

use std::time::{Duration, Instant};

use crate::protocol::mistake::Streak;
use crate::protocol::scanner::Echo;

/// An FTDI adapter can be set to hold bytes for 255 ms.
const LATEST: Duration = Duration::from_millis(300);

pub struct OwnEcho {
    state: Echo,
    is_configured: bool,
    /// The last reply, until another frame is heard.
    sent: Option<Vec<u8>>,
    /// By when its echo has come, unless something illegible may have been that.
    pub due: Option<Instant>,
    /// Copies that were taken for the echo, and may have been the master.
    pub guesses: Streak,
}

impl OwnEcho {
    pub fn new(configured: Option<bool>) -> Self {
        let state = configured.map_or(Echo::Unknown, |echoes| if echoes { Echo::Expected } else { Echo::Absent });
        Self { state, is_configured: configured.is_some(), sent: None, due: None, guesses: Streak::default() }
    }

    pub fn sent(&mut self, frame: Vec<u8>, ended: Instant) {
        self.sent = Some(frame);
        self.due = Some(ended + LATEST);
    }

    /// The frame that may come back.
    pub fn awaited(&self) -> Option<Vec<u8>> {
        self.sent.clone().filter(|_| self.state != Echo::Absent)
    }

    /// Takes a valid frame, and gives whether it is the echo.
    pub fn is_echo(&mut self, frame: &[u8], may_be_request: bool) -> bool {
        if self.sent.take().is_none_or(|sent| sent != frame) {
            self.missed();
            return false;
        }
        self.due = None;
        if !may_be_request && !self.is_configured {
            self.state = Echo::Expected;
        }
        self.guesses.note(self.state == Echo::Unknown);
        self.state != Echo::Absent
    }

    /// No echo has come. An adapter that has echoed once is not trusted to have stopped.
    pub fn missed(&mut self) {
        if self.due.take().is_some() && self.state == Echo::Unknown {
            self.state = Echo::Absent;
        }
    }
}
