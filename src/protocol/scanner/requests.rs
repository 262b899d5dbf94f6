//! Finds a master's RTU requests: in a TCP stream, or on a line that other slaves answer on too.
//!
//! A frame is expected where the last one ended, or after a pause. Anywhere else, what looks like a request may be the
//! data of a write, so it counts only where the master has stopped after it.

use std::collections::BTreeSet;

use super::rule::{HEADER, MOST_TRAILING, Match, match_request, match_rule};
use crate::protocol::dialect::Dialect;
use crate::protocol::rtu::{self, MAX_FRAME};
use crate::protocol::{exception, function};

/// Bytes that make no sense are dropped past this, although the sender has not paused.
const MOST_HELD: usize = 4 * MAX_FRAME;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Request(Vec<u8>),
    /// A valid frame that only a slave sends.
    Reply(Vec<u8>),
    /// So many bytes were neither.
    Noise(usize),
}

impl Piece {
    /// What a valid `frame` is whose ends are known.
    pub fn of(frame: Vec<u8>) -> Self {
        if function::may_be_request(rtu::pdu(&frame)) { Self::Request(frame) } else { Self::Reply(frame) }
    }

    /// Whether it is no more than a driver makes when it takes or leaves the line.
    pub fn is_stray(&self) -> bool {
        matches!(self, Self::Noise(length) if *length <= MOST_TRAILING)
    }
}

#[derive(Default)]
pub struct Requests {
    buffer: Vec<u8>,
    /// The buffer does not start where a frame is expected.
    is_adrift: bool,
    /// A frame of our own that may come back, and is to be known as a whole whatever its function.
    pub own_frame: Option<Vec<u8>>,
    /// The addresses under which other slaves may answer.
    pub neighbours: BTreeSet<u8>,
}

impl Requests {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Call this before bytes are pushed that come after a long quiet. Gives whether they go on with what is held. If
    /// they are requests of their own, what is held has been given up on, and is dropped.
    pub fn resume(&mut self, bytes: &[u8]) -> bool {
        let completes = !self.buffer.is_empty() && chain_leaves(&[&self.buffer, bytes].concat()).is_some();
        if !completes && chain_leaves(bytes).is_some() {
            self.buffer.clear();
            self.is_adrift = false;
        }
        completes || self.buffer.len() > MOST_TRAILING
    }

    pub fn held(&self) -> &[u8] {
        &self.buffer
    }

    /// Whether the bytes that are held would give a frame if the sender stopped here.
    pub fn awaits_only_a_pause(&self) -> bool {
        self.find(true).is_some()
    }

    /// Whether the first `length` of the bytes that are held lie in requests, or in the start of a write.
    pub fn explains(&self, length: usize) -> bool {
        let covers = |first: usize| first >= length || request_length(&self.buffer[first..]).is_some();
        request_length(&self.buffer).map_or_else(|| self.is_cut_short(), covers)
    }

    /// The next thing that the bytes amount to. `paused` says that the sender has stopped.
    pub fn next(&mut self, paused: bool) -> Option<Piece> {
        let noise = match self.find(paused) {
            Some((0, length)) => return Some(Piece::of(self.buffer.drain(..length).collect())),
            Some((start, _)) => start,
            None if paused => self.buffer.len(),
            None if self.buffer.len() >= MOST_HELD => {
                self.is_adrift = true;
                return Some(Piece::Noise(self.buffer.drain(..MOST_HELD - MAX_FRAME).len()));
            }
            None => return None,
        };
        self.is_adrift = false;
        (noise > 0).then(|| Piece::Noise(self.buffer.drain(..noise).len()))
    }

    /// The start and the length of the first frame.
    fn find(&self, paused: bool) -> Option<(usize, usize)> {
        let first = if self.is_adrift { Match::No } else { match_request(&self.buffer) };
        let after_damage = match first {
            Match::Damaged(length) if !self.neighbours.contains(&self.buffer[0]) => Some(length),
            _ => None,
        };
        let expected = (0..HEADER).chain(after_damage).filter(|start| !self.is_adrift && *start < self.buffer.len());
        for start in expected {
            match self.match_frame(&self.buffer[start..], paused) {
                Match::Valid(length) => return Some((start, length)),
                Match::Incomplete if !paused => return None,
                _ => {}
            }
        }
        if !paused || self.is_cut_short() {
            return None;
        }
        let ends_in_requests = |at: &usize| chain_leaves(&self.buffer[*at..]).is_some_and(|left| left <= MOST_TRAILING);
        let start = (0..self.buffer.len()).find(ends_in_requests)?;
        Some((start, request_length(&self.buffer[start..])?))
    }

    /// Whether the bytes are the plausible start of one request. What follows its header is then data.
    fn is_cut_short(&self) -> bool {
        let is_plausible = self.buffer.get(1..).is_some_and(function::has_valid_quantity);
        !self.is_adrift && is_plausible && match_request(&self.buffer) == Match::Incomplete
    }

    fn match_frame(&self, bytes: &[u8], paused: bool) -> Match {
        match &self.own_frame {
            Some(own) if bytes.starts_with(own) => return Match::Valid(own.len()),
            Some(own) if own.starts_with(bytes) && !paused => return Match::Incomplete,
            _ => {}
        }
        match (match_request(bytes), match_rule(bytes, Dialect::STANDARD, function::reply_length)) {
            // A vendor's function ends with the pause. The longest valid reading wins.
            (Match::No, _) if bytes.get(1).is_some_and(|function| (1..exception::FLAG).contains(function)) => {
                let length = rtu::valid_lengths(bytes).last().filter(|length| length + MOST_TRAILING >= bytes.len());
                length.filter(|_| paused).map_or(Match::No, Match::Valid)
            }
            (request, reply) if self.neighbours.contains(&bytes[0]) => request.min(reply),
            (request @ Match::Valid(_), _) => request,
            (Match::Incomplete, _) if !paused => Match::Incomplete,
            (_, reply @ Match::Valid(_)) => reply,
            _ => Match::No,
        }
    }
}

/// Of the valid request with which `bytes` start.
fn request_length(bytes: &[u8]) -> Option<usize> {
    if let Match::Valid(length) = match_request(bytes) { Some(length) } else { None }
}

/// How many bytes are left after the requests with which `bytes` start, if they start with any.
fn chain_leaves(bytes: &[u8]) -> Option<usize> {
    let mut left = bytes;
    while let Some(length) = request_length(left) {
        left = &left[length..];
    }
    (left.len() < bytes.len()).then_some(left.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::data::{self, Table};

    fn read(unit: u8) -> Vec<u8> {
        rtu::frame(unit, &[3, 0, 0, 0, 2])
    }

    /// A write whose data is a write.
    fn nested_write() -> Vec<u8> {
        let inner = rtu::frame(1, &data::write_one_request(Table::Holding, 9, 1));
        let values: Vec<u16> = inner.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
        rtu::frame(1, &data::write_many_request(Table::Holding, 0, &[&values[..], &[7, 7]].concat()))
    }

    /// The requests that come before the pause, and those that the pause brings. The cuts must not matter.
    fn found(parts: &[&[u8]]) -> [Vec<Vec<u8>>; 2] {
        let results = [1, 3, 9999].map(|size| {
            let mut requests = Requests { neighbours: [2].into(), ..Requests::default() };
            let mut take = |bytes: &[u8], paused| {
                requests.push(bytes);
                let pieces = std::iter::from_fn(|| requests.next(paused));
                Vec::from_iter(pieces.filter_map(|it| if let Piece::Request(frame) = it { Some(frame) } else { None }))
            };
            [parts.concat().chunks(size).flat_map(|piece| take(piece, false)).collect(), take(&[], true)]
        });
        assert!(results.iter().all(|result| *result == results[0]), "{results:02x?}");
        results[0].clone()
    }

    #[test]
    fn requests_need_no_pause_among_strays_replies_and_a_damaged_frame() {
        let (reply, mut damaged) = (rtu::frame(2, &[3, 4, 1, 2, 3, 4]), read(1));
        damaged[4] ^= 1;
        let wanted = vec![read(2), nested_write(), read(3), read(4)];
        assert_eq!(
            found(&[&[0], &read(2), &reply, &nested_write(), &[0xFF], &read(3), &damaged, &read(4)]),
            [wanted, vec![]]
        );
    }

    #[test]
    fn a_neighbours_reply_hides_no_request_and_its_data_is_none() {
        let (broadcast, inner) = (rtu::frame(0, &[6, 0, 1, 0, 1]), rtu::frame(1, &[6, 0, 9, 0, 1]));
        for reply in [vec![3, 2, 0, 7], vec![16, 0, 0, 0, 50], [&[3, 14, 0, 0, 0, 0, 0][..], &inner, &[0]].concat()] {
            assert_eq!(found(&[&rtu::frame(2, &reply), &broadcast]), [vec![broadcast.clone()], vec![]], "{reply:02x?}");
        }
    }

    #[test]
    fn a_vendors_function_and_a_request_after_noise_end_with_the_pause() {
        let vendor = rtu::frame(1, &[0x41, 1, 2, 3]);
        assert_eq!(found(&[&vendor]), [vec![], vec![vendor]]);
        for noise in [&b"keep me alive"[..], &read(2)[..5], &[0xFF; 5000]] {
            assert_eq!(found(&[noise, &read(1)]), [vec![], vec![read(1)]]);
        }
    }

    #[test]
    fn the_data_of_a_write_that_is_damaged_or_cut_is_no_request() {
        let write = nested_write();
        for place in (0..7).chain(15..write.len()) {
            for bit in 0..8 {
                let damaged = [&write[..place], &[write[place] ^ 1 << bit], &write[place + 1..]].concat();
                assert!(found(&[&damaged]).concat().is_empty(), "{damaged:02x?}");
            }
        }
        assert!((1..write.len()).all(|length| found(&[&write[..length]]).concat().is_empty()));
    }
}
