//! The order in which clients get the line.
//!
//! This is self-clocked fair queueing (Golestani, 1994). Each client has a tag: the line time that it has had, on a
//! common clock. The client whose next request would end at the lowest tag goes first, and the clock moves on to that
//! tag. So clients share time, not requests, and reconnecting gains nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::config::{Priority, Slave};
use crate::engine::request::ClientId;
use crate::protocol::rtu;

/// Overtaking is paid from a credit that only ordinary turns refill, so it takes at most half of a full line.
const OVERTAKING_BURST: f64 = 0.25;

/// Unused time that a client keeps, so that it loses nothing when its next request just misses a turn.
const KEPT_CREDIT: Duration = Duration::from_millis(100);

/// About the longest that a client waits for its turn, however much it has used.
const PATIENCE: Duration = Duration::from_secs(2);

/// Why a client's turn has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Fair,
    Overtaking,
    /// It has waited too long, or it holds up another.
    OutOfTurn,
}

#[derive(Clone, Copy)]
struct Place {
    end_tag: Duration,
    since: Instant,
    is_write: bool,
}

struct Account {
    tag: Duration,
    place: Option<Place>,
}

pub struct FairOrder {
    clock: Duration,
    /// In seconds, and below zero after a long overtaking request.
    overtaking_credit: f64,
    accounts: BTreeMap<ClientId, Account>,
    by_tag: BTreeSet<(Duration, ClientId)>,
    by_wait: BTreeSet<(Instant, ClientId)>,
    /// Writes first, then reads of high priority.
    overtakers: BTreeSet<(bool, Duration, ClientId)>,
}

fn weighted(time: Duration, priority: Priority) -> Duration {
    match priority {
        Priority::High => time / 4,
        Priority::Normal => time,
        Priority::Low => time * 4,
    }
}

impl FairOrder {
    pub fn new() -> Self {
        Self {
            clock: Duration::ZERO,
            overtaking_credit: OVERTAKING_BURST,
            accounts: BTreeMap::new(),
            by_tag: BTreeSet::new(),
            by_wait: BTreeSet::new(),
            overtakers: BTreeSet::new(),
        }
    }

    /// The client wants to send `request` next.
    pub fn join(&mut self, now: Instant, client: ClientId, slave: &Slave, request: &[u8]) {
        let bytes = request.len() + rtu::OVERHEAD + slave.dialect.reply_characters(request);
        let estimate = slave.serial.frame_time(bytes) + slave.serial.silence() + slave.serial.silence().max(slave.gap);
        let account = self.accounts.entry(client).or_insert(Account { tag: self.clock, place: None });
        account.tag = account.tag.max(self.clock.saturating_sub(KEPT_CREDIT));
        let (end_tag, is_write) = (account.tag + weighted(estimate, slave.priority), !slave.dialect.is_read(request));
        account.place = Some(Place { end_tag, since: now, is_write });
        self.by_tag.insert((end_tag, client));
        self.by_wait.insert((now, client));
        if is_write || slave.priority == Priority::High {
            self.overtakers.insert((!is_write, end_tag, client));
        }
    }

    /// Takes the client out of the order, and gives the tag at which it stood.
    pub fn leave(&mut self, client: ClientId) -> Option<Duration> {
        let place = self.accounts.get_mut(&client)?.place.take()?;
        self.by_tag.remove(&(place.end_tag, client));
        self.by_wait.remove(&(place.since, client));
        self.overtakers.remove(&(!place.is_write, place.end_tag, client));
        Some(place.end_tag)
    }

    pub fn forget(&mut self, client: ClientId) {
        self.leave(client);
        self.accounts.remove(&client);
    }

    /// The clients that may pass the others, best first. One that is next anyway passes nobody, unless a retry waits.
    pub fn overtaking(&self, retry_waits: bool) -> impl Iterator<Item = (ClientId, Lane)> {
        let first = self.by_tag.first().filter(|_| !retry_waits).map(|(_, client)| *client);
        let allowed = self.overtakers.iter().take_while(|_| self.overtaking_credit > 0.0);
        allowed.map(move |(_, _, client)| (*client, if Some(*client) == first { Lane::Fair } else { Lane::Overtaking }))
    }

    pub fn writers(&self) -> impl Iterator<Item = ClientId> {
        self.overtakers.iter().take_while(|(is_read, ..)| !is_read).map(|(_, _, client)| *client)
    }

    /// The clients that have been waiting since before `then`, oldest first.
    pub fn waiting_since(&self, then: Instant) -> impl Iterator<Item = (ClientId, Lane)> {
        self.by_wait.iter().take_while(move |(since, _)| *since < then).map(|(_, client)| (*client, Lane::OutOfTurn))
    }

    /// All waiting clients, best first: those that have had less than their share, those that have waited too long, and the rest.
    pub fn in_order(&self, now: Instant, max_wait: Duration) -> impl Iterator<Item = (ClientId, Lane)> {
        let fair = |(_, client): &(Duration, ClientId)| (*client, Lane::Fair);
        let is_behind = |(end_tag, _): &&(Duration, ClientId)| *end_tag < self.clock;
        let overdue = now.checked_sub(PATIENCE.min(max_wait / 2)).into_iter().flat_map(|then| self.waiting_since(then));
        let (behind, rest) = (self.by_tag.iter().take_while(is_behind), self.by_tag.iter().skip_while(is_behind));
        behind.map(fair).chain(overdue).chain(rest.map(fair))
    }

    pub fn take_turn(&mut self, client: ClientId, lane: Lane) {
        if let (Some(end_tag), Lane::Fair) = (self.leave(client), lane) {
            self.clock = self.clock.max(end_tag);
        }
    }

    /// Books the time of one attempt to the clients that it served.
    pub fn charge(&mut self, clients: &[ClientId], used: Duration, priority: Priority, lane: Lane) {
        let change = if lane == Lane::Overtaking { -used.as_secs_f64() } else { used.as_secs_f64() };
        self.overtaking_credit = (self.overtaking_credit + change).clamp(-OVERTAKING_BURST, OVERTAKING_BURST);
        // The others earn their share meanwhile, as they do when a fair turn moves the clock.
        if lane == Lane::OutOfTurn {
            self.clock += used / (self.by_tag.len() as u32 + 1);
        }
        // A lead lasts until each of the others has had as much time, so a larger one would outlast all patience.
        let largest_lead = self.clock + PATIENCE / self.by_tag.len().max(1) as u32;
        let share = weighted(used, priority) / clients.len().max(1) as u32;
        for client in clients {
            if let Some(account) = self.accounts.get_mut(client) {
                account.tag = (account.tag + share).min(largest_lead);
            }
        }
    }
}
