//! When a port is given up as mute, and when one that is lost is opened again.

use std::time::{Duration, Instant};

use crate::config::Line;

/// How often a serial port that is missing is looked for.
pub const REOPEN_INTERVAL: Duration = Duration::from_millis(500);

/// USB adapters hang and dongles go mute, and only a reopening revives them. A connection is cheap to make again, so it
/// gets a quarter of this at first.
const MUTE_AFTER: Duration = Duration::from_secs(20);

/// So many connections in a row may break without an answer, and be made again at once.
const FREE_TRIES: u32 = 3;

/// The wait for a connection doubles from the one to the other.
const BACK_OFF: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(5));

/// A device that has another client hangs up sooner than this. One that does so later, unasked, is only idle. Some
/// also do it so soon after each answer.
const ACCEPTED_AFTER: Duration = Duration::from_millis(200);

/// On the present connection.
#[derive(Default)]
enum Answers {
    #[default]
    None,
    One(Instant),
    More,
}

#[derive(Default)]
pub struct Watch {
    /// From when the open port may be used.
    pub ready: Option<Instant>,
    unanswered_since: Option<Instant>,
    /// The connections in a row that have brought no answer.
    failures: u32,
    answers: Answers,
    /// The last connection ended with its first answer. A write that is sent meanwhile would be lost.
    hangs_up_after_answer: bool,
}

impl Watch {
    pub fn opened(&mut self, now: Instant, line: &Line) {
        self.ready = Some(now + line.connect_delay);
        self.unanswered_since = None;
        self.answers = Answers::None;
    }

    pub fn answered(&mut self, now: Instant) {
        self.answers = if matches!(self.answers, Answers::None) { Answers::One(now) } else { Answers::More };
        if std::mem::take(&mut self.hangs_up_after_answer) {
            self.ready = Some(now + ACCEPTED_AFTER);
        }
        self.unanswered_since = None;
        self.failures = 0;
    }

    /// Takes an attempt that got nothing in the time that it `used`. Gives whether the port is mute.
    pub fn unanswered(&mut self, now: Instant, used: Duration, line: &Line) -> bool {
        let limit = if line.is_remote() { MUTE_AFTER / (4 >> self.failures.min(2)) } else { MUTE_AFTER };
        let is_mute = now >= *self.unanswered_since.get_or_insert(now - used) + limit;
        self.failures = self.failures.saturating_add(is_mute.into());
        is_mute
    }

    /// The port has failed, or could not be opened. Gives how long to wait before the next try.
    pub fn lost(&mut self, now: Instant, line: &Line, was_asking: bool) -> Duration {
        let ready = self.ready.take();
        self.hangs_up_after_answer |= matches!(self.answers, Answers::One(then) if now < then + ACCEPTED_AFTER);
        let was_idle = !was_asking && ready.is_some_and(|ready| now >= ready + ACCEPTED_AFTER);
        self.failures = if was_idle { 0 } else { self.failures.saturating_add(1) };
        match self.failures.checked_sub(FREE_TRIES + 1) {
            _ if !line.is_remote() => REOPEN_INTERVAL,
            None if ready.is_some() => Duration::ZERO,
            doublings => (BACK_OFF.0 * (1 << doublings.unwrap_or(0).min(8))).min(BACK_OFF.1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::line_on;

    #[test]
    fn a_connection_that_keeps_breaking_is_made_ever_more_slowly_until_it_works() {
        let (line, now, mut watch) = (line_on("modbus-tcp://device", ""), Instant::now(), Watch::default());
        let mut breaks_after = |time: Duration| {
            watch.opened(now, &line);
            watch.lost(now + time, &line, false).as_millis()
        };
        assert_eq!([Duration::ZERO; 10].map(&mut breaks_after), [0, 0, 0, 250, 500, 1000, 2000, 4000, 5000, 5000]);
        assert_eq!([Duration::from_secs(1); 5].map(&mut breaks_after), [0; 5]);
        assert_eq!(watch.lost(now, &line, false), BACK_OFF.0);
    }

    #[test]
    fn a_connection_counts_as_mute_ever_later_while_reconnecting_brings_nothing() {
        let (line, mut now, mut watch) = (line_on("modbus-tcp://device", ""), Instant::now(), Watch::default());
        let second = Duration::from_secs(1);
        let seconds_until_mute = |_| {
            watch.opened(now, &line);
            (1..).find(|_| {
                now += second;
                watch.unanswered(now, second, &line)
            })
        };
        assert_eq!([(); 4].map(seconds_until_mute), [5, 10, 20, 20].map(Some));
    }
}
