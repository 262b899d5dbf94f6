//! The one clock of the line's last activity, and the silence that each slave needs after it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::config::{Line, Slave};
use crate::engine::exchange::contract::REST;
use crate::engine::request::clash;
use crate::protocol::serial::Serial;

/// A USB adapter starts to send up to a millisecond or two after the write, so our own frame ends that much later.
const SENDING_DELAY: Duration = Duration::from_millis(2);

pub struct Silence {
    since: Instant,
    /// The settings of the last frame sent.
    serial: Serial,
    /// Slaves that need a longer silence to get over an error.
    recovering: BTreeMap<u8, Duration>,
    not_before: Instant,
}

impl Silence {
    /// Nothing is known of the time before `now`.
    pub fn new(now: Instant, serial: Serial) -> Self {
        Self { since: now, serial, recovering: BTreeMap::new(), not_before: now }
    }

    pub fn reopened(&mut self, now: Instant, serial: Serial) {
        self.serial = serial;
        self.heard(now);
    }

    pub fn needed(&self, slave: &Slave, id: u8) -> Duration {
        let recovery = self.recovering.iter().filter(|(other, _)| clash(**other, id)).map(|(_, needed)| *needed).max();
        self.serial.silence().max(slave.serial.silence()).max(slave.gap).max(recovery.unwrap_or_default())
    }

    /// Whether the slave needs more than the standard's silence.
    pub fn is_picky(&self, slave: &Slave, id: u8) -> bool {
        self.needed(slave, id) > self.serial.silence().max(slave.serial.silence())
    }

    /// When a request to this slave may start, unless something is heard before.
    pub fn ends(&self, slave: &Slave, id: u8) -> Instant {
        self.not_before.max(self.since + self.needed(slave, id))
    }

    pub fn rested_at(&self) -> Instant {
        self.since + REST
    }

    pub fn may_be_over(&self, now: Instant) -> bool {
        now >= self.since + self.serial.silence()
    }

    pub fn heard(&mut self, now: Instant) {
        self.broken_at(now);
        self.since = self.since.max(now);
    }

    /// A reply proves that our request is out, so the allowances for its end no longer count.
    pub fn count_from(&mut self, at: Instant) {
        self.since = at;
    }

    pub fn sent(&mut self, line: &Line, serial: Serial, start: Instant, end: Instant) {
        self.broken_at(start);
        self.since = end + SENDING_DELAY;
        self.serial = serial;
        // To a slave with other settings, this frame was a damaged one.
        self.upset(line, |other| !serial.is_legible_at(other));
    }

    pub fn hold_until(&mut self, end: Instant) {
        self.not_before = end + SENDING_DELAY;
    }

    /// Every slave has heard a damaged frame.
    pub fn damaged(&mut self, line: &Line) {
        self.upset(line, |_| true);
    }

    pub fn refused_by(&mut self, slave: &Slave, id: u8) {
        if let Some(profile) = slave.profile.as_ref().filter(|profile| profile.recovery.after_exception) {
            self.recovering.insert(id, profile.recovery.silence(slave.serial));
        }
    }

    fn upset(&mut self, line: &Line, is_affected: impl Fn(Serial) -> bool) {
        for (id, slave) in line.slaves.iter().filter(|(_, slave)| is_affected(slave.serial)) {
            let silence = slave.profile.as_ref().map(|profile| profile.recovery.silence(slave.serial));
            self.recovering.extend(silence.filter(|silence| !silence.is_zero()).map(|silence| (*id, silence)));
        }
    }

    fn broken_at(&mut self, now: Instant) {
        let lasted = now.duration_since(self.since);
        self.recovering.retain(|_, needed| *needed > lasted);
    }
}
