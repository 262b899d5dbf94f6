//! Finds the replies of a Modbus TCP device among whatever it sends.

use super::{HEADER, Header, decode, frame_length};
use crate::protocol::{rtu, word};

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Reply(Header, Vec<u8>),
    Noise(Vec<u8>),
}

/// A reply starts with a transaction id that was sent, and a valid header. So the stream finds its framing again after
/// the greetings and heartbeats that dongles put in.
#[derive(Default)]
pub struct Replies {
    buffer: Vec<u8>,
    /// How many of its bytes came with the last packet.
    fresh: usize,
}

impl Replies {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        self.fresh = bytes.len();
    }

    pub fn next(&mut self, was_sent: impl Fn(u16) -> bool) -> Option<Found> {
        let may_start = |bytes: &[u8]| {
            bytes.len() < HEADER - 1 || frame_length(bytes).is_some() && word(bytes, 0).is_some_and(&was_sent)
        };
        let noise =
            (0..self.buffer.len()).take_while(|at| !may_start(&self.buffer[*at..])).take(rtu::MAX_FRAME).count();
        let Some((header, pdu)) = decode(&self.buffer[noise..]).filter(|_| noise < rtu::MAX_FRAME) else {
            return self.take_noise(if noise == rtu::MAX_FRAME { noise } else { 0 });
        };
        if noise > 0 {
            return self.take_noise(noise);
        }
        let (reply, length) = (Found::Reply(header, pdu.to_vec()), HEADER + pdu.len());
        // Where a reply came in pieces and bytes are left over, something else may have got in between.
        let rest = &self.buffer[length..];
        if self.buffer.len() > self.fresh && !rest.is_empty() && !word(rest, 0).is_some_and(&was_sent) {
            return self.take_noise(length);
        }
        self.buffer.drain(..length);
        Some(reply)
    }

    /// Whether a reply has started. If its end never comes, the next reply would pass for that.
    pub fn is_inside_reply(&self, was_sent: impl Fn(u16) -> bool) -> bool {
        self.buffer.windows(HEADER - 1).any(|head| frame_length(head).and(word(head, 0)).is_some_and(&was_sent))
    }

    /// Gives up on the bytes that are still undecided.
    pub fn flush(&mut self) -> Option<Found> {
        self.take_noise(self.buffer.len())
    }

    fn take_noise(&mut self, length: usize) -> Option<Found> {
        (length > 0).then(|| Found::Noise(self.buffer.drain(..length).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::mbap::encode;

    fn frame(transaction: u16, pdu: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(Header { transaction, unit: 1 }, pdu, &mut bytes);
        bytes
    }

    #[test]
    fn a_heartbeat_or_the_next_reply_does_not_become_the_data_of_one_that_has_begun() {
        let [first, second] = [0x180, 0x181].map(|transaction| frame(transaction, &[3, 4, 1, 2, 3, 4]));
        for packet in [[b"HB", &first[10..]].concat(), second.clone()] {
            let mut replies = Replies::default();
            for bytes in [&first[..10], &packet] {
                replies.push(bytes);
                assert!(
                    std::iter::from_fn(|| replies.next(|id| id / 2 == 0xC0)).all(|it| matches!(it, Found::Noise(_)))
                );
            }
        }
    }

    #[test]
    fn replies_are_found_between_heartbeats_and_strangers_however_they_are_cut() {
        // Its data looks like another reply.
        let data = [&[3, 10], &frame(0x181, &[3, 0, 0])[..]].concat();
        let noise = [b"dongle 4711".to_vec(), frame(7, &[3, 0])];
        let stream = [noise[0].clone(), frame(0x180, &data), noise[1].clone(), frame(0x181, &[0x83, 2])].concat();
        for size in [1, 100] {
            let (mut replies, mut found) = (Replies::default(), Vec::new());
            for piece in stream.chunks(size) {
                replies.push(piece);
                found.extend(std::iter::from_fn(|| replies.next(|id| (0x180..0x182).contains(&id))));
            }
            let reply = |transaction, pdu: &[u8]| Found::Reply(Header { transaction, unit: 1 }, pdu.to_vec());
            let [first, second] = noise.clone().map(Found::Noise);
            assert_eq!(found, [first, reply(0x180, &data), second, reply(0x181, &[0x83, 2])]);
        }
    }
}
