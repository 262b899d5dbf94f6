//! Whether bytes are an RTU frame, by a rule for its length and by its CRC.

use crate::protocol::dialect::Dialect;
use crate::protocol::function::{self, Length};
use crate::protocol::rtu::{MAX_FRAME, OVERHEAD};

/// A frame's data starts no earlier than this, so what follows fewer stray bytes cannot be data.
pub const HEADER: usize = 3;

/// Stray bytes allowed after a frame that ends by silence. A driver that lets go of the line makes one or two.
pub const MOST_TRAILING: usize = 2;

/// What the bytes at some position are, by one set of rules. The best reading comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    Valid(usize),
    Incomplete,
    Damaged(usize),
    No,
}

pub fn match_request(bytes: &[u8]) -> Match {
    match_rule(bytes, Dialect::STANDARD, function::request_length)
}

pub fn match_rule(bytes: &[u8], dialect: &Dialect, rule: impl Fn(&[u8]) -> Length) -> Match {
    let length = match rule(bytes.get(1..).unwrap_or_default()) {
        Length::Is(pdu) if pdu + OVERHEAD <= MAX_FRAME => pdu + OVERHEAD,
        Length::NeedsMore if bytes.len() < MAX_FRAME => return Match::Incomplete,
        _ => return Match::No,
    };
    match bytes.get(..length) {
        None => Match::Incomplete,
        Some(frame) if dialect.is_valid(frame) => Match::Valid(length),
        Some(_) => Match::Damaged(length),
    }
}
