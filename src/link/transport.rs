//! An open port of either kind.

use std::time::Instant;

use super::connection::Connection;
use super::port::{Fault, Port};
use crate::config::{Endpoint, Line};
use crate::protocol::serial::Serial;

pub enum Transport {
    Serial(Box<Port>),
    Network(Connection),
}

impl Transport {
    /// It may block for long. Needs a Tokio runtime.
    pub fn open(line: &Line) -> Result<Self, Fault> {
        match &line.port {
            Endpoint::Local(path) => Port::open(path, line).map(|port| Self::Serial(port.into())),
            Endpoint::Remote(remote) => Connection::open(remote, line.defaults.timeout).map(Self::Network),
        }
    }

    /// Whether bytes may come sooner than a wire allows.
    pub fn may_be_virtual(&self) -> bool {
        !matches!(self, Self::Serial(port) if !port.is_pseudo())
    }

    /// When [`Self::check`] has something to do.
    pub fn check_due(&self) -> Option<Instant> {
        if let Self::Serial(port) = self { port.check_due } else { None }
    }

    /// Fails where the last frame is stuck. The kernel sees to that for a connection, as it does to [`Self::purge`].
    pub fn check(&mut self, now: Instant) -> Result<(), Fault> {
        match self {
            Self::Serial(port) if port.check_due.is_some_and(|due| due <= now) => port.check_sent(),
            _ => Ok(()),
        }
    }

    pub fn purge(&mut self) {
        if let Self::Serial(port) = self {
            port.purge();
        }
    }

    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        match self {
            Self::Serial(port) => port.read(buffer).await,
            Self::Network(connection) => connection.read(buffer).await,
        }
    }

    /// Reads what has arrived, whether or not the runtime has noticed it.
    pub fn read_now(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        match self {
            Self::Serial(port) => Ok(port.read_now(buffer)),
            Self::Network(connection) => connection.read_now(buffer),
        }
    }

    /// Gives the moments just before and after the write.
    pub fn send(&mut self, bytes: &[u8], serial: Serial) -> Result<(Instant, Instant), Fault> {
        match self {
            Self::Serial(port) => port.send(bytes, serial),
            Self::Network(connection) => {
                let before = Instant::now();
                connection.send(bytes).map(|()| (before, Instant::now()))
            }
        }
    }
}
