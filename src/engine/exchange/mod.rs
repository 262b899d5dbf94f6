//! One attempt at a time: when it may start, its bytes, and what the bytes after it amount to. A line is either a
//! serial line, near or far, or a Modbus TCP connection.

mod contract;
mod serial;
mod tcp;

use std::sync::Arc;
use std::time::Instant;

pub use self::contract::{Exchange, Quiet};
use crate::config::Line;
use crate::protocol::serial::Framing;

pub fn for_line(now: Instant, line: Arc<Line>) -> Box<dyn Exchange> {
    match line.framing() {
        Framing::Rtu | Framing::Ascii => Box::new(serial::SerialExchange::new(now, line)),
        Framing::Tcp => Box::new(tcp::TcpExchange::new(now, line)),
    }
}
