//! Everything that a line decides, with no I/O and no clock: it is told the time, the requests and the bytes heard,
//! and says what to do next.
//!
//! The `arbiter` picks who is next, and the `exchange` makes one attempt. Neither knows the other.

mod admission;
mod arbiter;
pub mod event;
mod exchange;
mod request;

use std::sync::Arc;
use std::time::Instant;

pub use self::admission::objection;
use self::arbiter::Arbiter;
use self::event::{Event, Events};
use self::exchange::{Aftermath, Exchange, Quiet};
pub use self::request::{Answer, ClientId, Request};
use crate::config::{AccessRules, Line};
use crate::protocol::BROADCAST;
use crate::protocol::serial::Serial;

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Send this, and then call [`Engine::sent`] or [`Engine::port_down`].
    Send(Vec<u8>, Serial),
    /// Drop what the port has not sent yet. It has been given up on, and must not go out later.
    Purge,
    /// Close the port and open it again.
    Reopen,
    /// Nothing until then, or until there is news.
    Wait(Option<Instant>),
}

enum Port {
    Closed,
    Open,
    /// A reload wants this line's port, once the requests that have begun on the present one are over.
    Leaving(Arc<Line>, Arc<AccessRules>),
}

pub struct Engine {
    line: Arc<Line>,
    port: Port,
    arbiter: Arbiter,
    exchange: Exchange,
    events: Events,
}

impl Engine {
    pub fn new(now: Instant, line: Arc<Line>) -> Self {
        let (arbiter, exchange) = (Arbiter::new(now, line.clone()), Exchange::new(now, line.clone()));
        Self { line, port: Port::Closed, arbiter, exchange, events: Vec::new() }
    }

    pub fn line(&self) -> &Arc<Line> {
        &self.line
    }

    /// The requests that have no answer yet.
    pub fn queue_length(&self) -> usize {
        self.arbiter.len()
    }

    pub fn expects_late_reply(&self, now: Instant) -> bool {
        !matches!(self.port, Port::Closed) && self.exchange.next_lapse(now).is_some()
    }

    /// Hands over what has come about since the last call.
    pub fn take_news(&mut self, now: Instant) -> (Vec<Answer>, Events) {
        let answers = self.arbiter.take_news(now, &mut self.events);
        (answers, std::mem::take(&mut self.events))
    }

    pub fn submit(&mut self, now: Instant, request: Request) {
        self.arbiter.submit(now, request);
    }

    pub fn disconnect(&mut self, now: Instant, client: ClientId) {
        self.arbiter.disconnect(now, client);
    }

    pub fn stop(&mut self, now: Instant) {
        self.arbiter.stop(now);
    }

    pub fn reconfigure(&mut self, now: Instant, line: Arc<Line>, access: Arc<AccessRules>) {
        if !matches!(self.port, Port::Closed) {
            if !line.has_port_of(&self.line) {
                self.port = Port::Leaving(line, access);
                self.arbiter.is_finishing = true;
                return;
            }
            self.port = Port::Open;
        }
        self.arbiter.reconfigure(now, line.clone(), access);
        self.exchange.reconfigure(line.clone());
        self.line = line;
    }

    pub fn port_opened(&mut self, now: Instant, is_pseudo_terminal: bool) {
        if matches!(self.port, Port::Closed) {
            self.port = Port::Open;
        }
        self.arbiter.port_opened();
        self.exchange.port_opened(now, is_pseudo_terminal);
        self.events.push((now, Event::PortOpened));
    }

    pub fn port_down(&mut self, now: Instant, fault: String) {
        self.arbiter.port_down(now);
        self.exchange.port_down(now);
        self.pass_on_events();
        self.events.push((now, Event::PortDown(fault)));
        self.close(now);
    }

    /// The frame of [`Step::Send`] was handed to the port between these two moments.
    pub fn sent(&mut self, before: Instant, after: Instant) {
        self.exchange.sent(before, after);
        self.pass_on_events();
    }

    pub fn received(&mut self, now: Instant, bytes: &[u8]) {
        self.exchange.received(now, bytes);
        self.pass_on_events();
    }

    /// Whether [`Self::step`] might now conclude something from not having heard anything.
    pub fn may_act(&self, now: Instant) -> bool {
        self.exchange.may_act(now, self.arbiter.len() > 0)
    }

    /// Call this once all bytes that have arrived are passed in.
    pub fn step(&mut self, now: Instant) -> Step {
        self.arbiter.expire(now);
        let aftermath = self.exchange.tick(now);
        self.pass_on_events();
        match aftermath {
            Some(Aftermath::Purge) => Step::Purge,
            Some(Aftermath::Reopen) => Step::Reopen,
            None if self.exchange.is_asking() => self.wait(None),
            None if matches!(self.port, Port::Leaving(..)) && !self.arbiter.has_begun_requests() => {
                self.close(now);
                Step::Reopen
            }
            None => self.start_attempt(now),
        }
    }

    fn start_attempt(&mut self, now: Instant) -> Step {
        let Some(turn) = self.arbiter.next_turn(now, |dispatch| self.exchange.clearance(now, dispatch)) else {
            self.exchange.stand_by();
            return self.wait(self.exchange.next_lapse(now));
        };
        match self.exchange.await_silence(now, &turn.dispatch) {
            Quiet::At(start) if start > now => self.wait(Some(start)),
            Quiet::At(_) => {
                self.arbiter.start(now, &turn);
                let (frame, serial) = self.exchange.begin(now, turn.dispatch);
                Step::Send(frame, serial)
            }
            Quiet::Never { for_all } => {
                self.arbiter.jammed(now, if for_all { BROADCAST } else { turn.dispatch.slave });
                self.events.push((now, Event::Jammed));
                self.start_attempt(now)
            }
        }
    }

    fn wait(&self, until: Option<Instant>) -> Step {
        Step::Wait([until, self.exchange.next_tick(), self.arbiter.next_expiry()].into_iter().flatten().min())
    }

    /// The arbiter learns of the line from the same events as everyone else.
    fn pass_on_events(&mut self) {
        for (at, mut event) in self.exchange.take_events() {
            if let Some(slave) = event.heard_from() {
                self.arbiter.heard(at, slave);
            }
            if let Event::Attempted(attempt) = &mut event {
                attempt.slave_is_down = self.arbiter.finish(at, attempt);
            }
            self.events.push((at, event));
        }
    }

    fn close(&mut self, now: Instant) {
        if let Port::Leaving(line, access) = std::mem::replace(&mut self.port, Port::Closed) {
            self.reconfigure(now, line, access);
        }
    }
}

#[cfg(test)]
mod tests;
