//! The responder, before a master on a serial line.

use std::time::{Duration, Instant};

use super::rig::{damaged, ms, read, values, write};
use crate::config::tests::master;
use crate::engine::responder::{News, Responder};
use crate::engine::{Station, Step};
use crate::protocol::ascii;
use crate::protocol::mistake::Mistake;
use crate::protocol::rtu::frame;

struct Bench {
    now: Instant,
    responder: Responder,
    /// The requests that were passed on.
    asked: Vec<(u16, u8, Vec<u8>)>,
    others: Vec<News>,
}

impl Bench {
    fn new(keys: &str) -> Self {
        let now = Instant::now();
        let responder = Responder::new(now, master(&format!("units = [1, 2]\n{keys}")));
        Self { now, responder, asked: Vec::new(), others: Vec::new() }
    }

    fn hear(&mut self, bytes: &[u8]) {
        self.responder.received(self.now, bytes);
        assert!(self.run(Duration::ZERO).is_none(), "the silence was not kept");
    }

    /// Stops at the first thing that is sent.
    fn run(&mut self, time: Duration) -> Option<Vec<u8>> {
        let end = self.now + time;
        loop {
            let step = self.responder.step(self.now);
            for news in self.responder.take_news() {
                match news {
                    News::Request { number, unit, pdu } => self.asked.push((number, unit, pdu)),
                    other => self.others.push(other),
                }
            }
            match step {
                Step::Send(bytes, _) => {
                    self.responder.sent(self.now, self.now);
                    return Some(bytes);
                }
                Step::Wait(Some(wake)) if wake <= end => self.now = wake,
                _ => {
                    self.now = end;
                    return None;
                }
            }
        }
    }

    /// Gives the reply to the request at this place among those that were passed on, and what goes out.
    fn answer(&mut self, place: usize, reply: &[u8]) -> Option<Vec<u8>> {
        self.responder.answer(self.asked[place].0, Some(reply));
        self.run(ms(300))
    }
}

#[test]
fn only_listed_units_are_passed_on_among_the_traffic_of_other_slaves() {
    let mut bench = Bench::new("");
    let others = [read(0, 2), values(0, 2), write(1, 1), write(1, 1), vec![0x83, 2]].map(|pdu| frame(3, &pdu));
    bench.hear(&[others.concat(), frame(0, &write(1, 1)), frame(2, &read(7, 1))].concat());
    assert_eq!((bench.answer(0, &values(7, 1)), bench.asked.len()), (Some(frame(2, &values(7, 1))), 1));
}

#[test]
fn a_reply_is_dropped_once_the_master_has_begun_any_other_request() {
    let next = frame(1, &read(50, 2));
    for later in [next.clone(), frame(3, &read(0, 2)), damaged(next.clone()), next[..3].to_vec()] {
        let mut bench = Bench::new("");
        bench.hear(&frame(1, &read(0, 2)));
        bench.run(ms(200));
        bench.hear(&later);
        assert_eq!((bench.answer(0, &values(0, 2)), bench.others), (None, vec![News::GaveUp]), "{later:02x?}");
    }
}

#[test]
fn a_byte_after_the_request_holds_the_reply_until_it_proves_a_stray() {
    let next = frame(1, &read(50, 2));
    for rest in [&[][..], &next[1..]] {
        let mut bench = Bench::new("");
        bench.hear(&[&frame(1, &read(0, 2))[..], &next[..1]].concat());
        bench.responder.answer(bench.asked[0].0, Some(&values(0, 2)));
        assert_eq!(bench.run(ms(20)), None);
        bench.hear(rest);
        assert_eq!(bench.run(ms(300)).is_some(), rest.is_empty());
    }
}

#[test]
fn the_echo_of_an_acknowledgement_is_not_carried_out_as_a_write() {
    for (keys, encode) in [("", <[u8]>::to_vec as fn(&[u8]) -> Vec<u8>), ("framing = 'ascii'", ascii::encode)] {
        let mut bench = Bench::new(keys);
        for count in 1..=3 {
            bench.hear(&encode(&frame(1, &write(1, 1))));
            let sent = bench.answer(count - 1, &write(1, 1)).unwrap();
            bench.run(ms(25));
            bench.hear(&[&sent[..], &[0]].concat());
            assert_eq!((sent, bench.asked.len()), (encode(&frame(1, &write(1, 1))), count));
        }
        assert_eq!(bench.others, [News::Mistake(Mistake::UnknownEcho)]);
    }
}

#[test]
fn an_echo_that_is_damaged_late_or_follows_noise_does_not_teach_that_there_is_none() {
    let (reply, ack) = (frame(1, &values(0, 1)), frame(1, &write(1, 1)));
    for (delay, echo) in [(ms(10), damaged(reply.clone())), (ms(500), reply)] {
        let mut bench = Bench::new("");
        bench.hear(&frame(1, &read(0, 1)));
        bench.answer(0, &values(0, 1));
        bench.run(delay);
        bench.hear(&echo);
        bench.run(ms(200));
        bench.hear(&ack);
        bench.answer(1, &write(1, 1));
        bench.hear(&[&[0xFF; 5][..], &ack].concat());
        bench.run(ms(300));
        assert_eq!(bench.asked.len(), 2);
    }
}

#[test]
fn a_write_that_is_repeated_at_once_is_served_where_the_adapter_is_known_not_to_echo() {
    for (keys, first) in [("echo = false", (write(1, 1), write(1, 1))), ("", (read(0, 1), values(0, 1)))] {
        let mut bench = Bench::new(keys);
        for (place, (request, reply)) in [first].into_iter().chain(vec![(write(1, 1), write(1, 1)); 3]).enumerate() {
            bench.hear(&frame(1, &request));
            assert_eq!(bench.answer(place, &reply), Some(frame(1, &reply)));
            bench.run(ms(20));
        }
    }
}

#[test]
fn a_master_at_another_baud_rate_is_reported_and_the_odd_damaged_frame_is_not() {
    let mut bench = Bench::new("");
    let mut hear = |frames: &[Vec<u8>]| {
        for bytes in frames {
            bench.hear(bytes);
            bench.run(ms(200));
        }
        bench.others.contains(&News::Mistake(Mistake::Illegible))
    };
    let (good, garbage) = (frame(3, &read(0, 2)), vec![0xE0, 0x1C, 0xFC, 0, 0x80]);
    assert!(!hear(&[garbage.clone(), garbage.clone(), good, garbage.clone()]));
    assert!(hear(&[garbage.clone(), garbage]));
}
