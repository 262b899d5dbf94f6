//! What the engine asks of an exchange, whatever the kind of line.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::Line;
use crate::engine::event::Events;
use crate::engine::request::{Clearance, Dispatch};

/// Small meters miss a frame that closely follows a neighbour's reply, so an attempt after a timeout gets this much.
pub const REST: Duration = Duration::from_millis(50);

/// When the line will have been silent for long enough.
pub enum Quiet {
    At(Instant),
    /// It is jammed. Noise that only breaks one slave's longer silence still leaves room for the others.
    Never {
        for_all: bool,
    },
}

/// What has a default concerns only a serial line, where replies carry no id and others can talk.
pub trait Exchange: Send {
    /// Gives whether it can serve this line.
    fn reconfigure(&mut self, line: &Arc<Line>) -> bool;

    /// A connection that broke and is made again at once has no [`Self::port_down`] before this. Behind a port that
    /// `may_be_virtual`, replies may come sooner than a wire allows.
    fn port_opened(&mut self, now: Instant, may_be_virtual: bool);

    fn port_down(&mut self, now: Instant);

    fn is_asking(&self) -> bool;

    fn clearance(&self, _now: Instant, _dispatch: &Dispatch) -> Clearance {
        Clearance::Go
    }

    /// When the next wait for a debt is over.
    fn next_lapse(&self, _now: Instant) -> Option<Instant> {
        None
    }

    /// Nothing waits for silence.
    fn stand_by(&mut self) {}

    fn await_silence(&mut self, now: Instant, dispatch: &Dispatch) -> Quiet;

    /// Gives the bytes to send.
    fn begin(&mut self, now: Instant, dispatch: Dispatch) -> Vec<u8>;

    /// They were handed to the port between these two moments.
    fn sent(&mut self, before: Instant, after: Instant);

    fn received(&mut self, now: Instant, bytes: &[u8]);

    /// When [`Self::tick`] next has something to do.
    fn next_tick(&self) -> Option<Instant>;

    /// Whether an attempt could start, unless something has been heard.
    fn may_be_silent(&self, now: Instant) -> bool;

    /// Draws the conclusions from the time that has passed. Gives whether the port has to be opened afresh.
    fn tick(&mut self, now: Instant) -> bool;

    fn take_events(&mut self) -> Events;
}
