//! The Modbus TCP frame (TCP guide, section 3.1.3).

pub mod replies;
pub mod requests;

use super::{MAX_PDU, word};

pub const HEADER: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub transaction: u16,
    pub unit: u8,
}

pub fn encode(header: Header, pdu: &[u8], output: &mut Vec<u8>) {
    output.extend_from_slice(&header.transaction.to_be_bytes());
    output.extend_from_slice(&[0, 0]);
    output.extend_from_slice(&(pdu.len() as u16 + 1).to_be_bytes());
    output.push(header.unit);
    output.extend_from_slice(pdu);
}

/// The header and the PDU of the whole frame with which `bytes` start.
pub fn decode(bytes: &[u8]) -> Option<(Header, &[u8])> {
    let frame = bytes.get(..frame_length(bytes)?)?;
    Some((Header { transaction: word(frame, 0)?, unit: frame[HEADER - 1] }, &frame[HEADER..]))
}

/// The length that a valid header at the start of `bytes` states.
pub fn frame_length(bytes: &[u8]) -> Option<usize> {
    let pdu = usize::from(word(bytes, 4)?).checked_sub(1)?;
    (word(bytes, 2)? == 0 && (1..=MAX_PDU).contains(&pdu)).then_some(HEADER + pdu)
}
