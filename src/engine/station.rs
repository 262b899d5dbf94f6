//! What the code that moves a port's bytes asks of the code that decides.

use std::sync::Arc;
use std::time::Instant;

use crate::config::Line;
use crate::protocol::serial::Serial;

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Send this, and then call [`Station::sent`] or [`Station::port_down`].
    Send(Vec<u8>, Serial),
    /// Drop what the port has not sent yet. It has been given up on, and must not go out later.
    Purge,
    /// Close the port and open it again.
    Reopen,
    /// Nothing until then, or until there is news.
    Wait(Option<Instant>),
}

/// The gateway on one port: as the master of a line, or as slaves on somebody else's.
pub trait Station {
    fn line(&self) -> &Arc<Line>;

    /// Behind a port that `may_be_virtual`, bytes may come sooner than a wire allows.
    fn port_opened(&mut self, now: Instant, may_be_virtual: bool);

    /// The port has failed, or could not be opened. Gives when to open it.
    fn port_down(&mut self, now: Instant, fault: String) -> Instant;

    /// The bytes of [`Step::Send`] were handed to the port between these two moments.
    fn sent(&mut self, before: Instant, after: Instant);

    fn received(&mut self, now: Instant, bytes: &[u8]);

    /// Whether [`Self::step`] might now conclude something from not having heard anything.
    fn may_act(&self, now: Instant) -> bool;

    /// Call this on an open port, once all bytes that have arrived are passed in.
    fn step(&mut self, now: Instant) -> Step;
}
