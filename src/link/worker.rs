//! The thread that runs one line.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::carrier::{self, Carrier};
use crate::config::{AccessRules, Line};
use crate::engine::{Answer, ClientId, Engine, Request, Station};
use crate::health::line::LineHealth;
use crate::health::{Health, SharedLineHealth};

pub enum Command {
    Submit(Request),
    Disconnect(ClientId),
    Reconfigure(Arc<Line>, Arc<AccessRules>),
    /// Answered from the loop, which proves that it turns. It says whether a connection is still being made.
    Ping(oneshot::Sender<bool>),
    /// Ends the thread once nothing is owed to a client. With `await_debts`, it also holds the port while a late reply
    /// may come, so that a successor on the same port cannot get that reply.
    Stop {
        await_debts: bool,
    },
}

/// Where a line's results go.
#[derive(Clone)]
pub struct Outlets {
    /// Bounded by the requests that connections may have in flight, as the commands are.
    pub answers: mpsc::UnboundedSender<Vec<Answer>>,
    pub health: Arc<Health>,
}

#[derive(Clone)]
pub struct LineHandle {
    commands: mpsc::UnboundedSender<Command>,
    pub health: SharedLineHealth,
}

impl LineHandle {
    pub fn spawn(line: Arc<Line>, outlets: Outlets) -> io::Result<Self> {
        let now = Instant::now();
        let health = Arc::new(Mutex::new(LineHealth::new(now, line.clone())));
        let (sender, commands) = mpsc::unbounded_channel();
        let (engine, shared) = (Engine::new(now, line), health.clone());
        carrier::spawn("line", async move |carrier| {
            Worker { engine, carrier, stop: None, outlets, health: shared, published_length: 0 }.run(commands).await;
        })?;
        Ok(Self { commands: sender, health })
    }

    /// A line that has stopped ignores it.
    pub fn send(&self, command: Command) {
        let _ = self.commands.send(command);
    }

    /// Differs between lines for as long as a handle exists.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.health).addr()
    }

    pub fn is_running(&self) -> bool {
        !self.commands.is_closed()
    }

    /// Returns once the line's loop has turned, and so has tried to open its port. Gives whether that try goes on.
    pub async fn ping(&self) -> bool {
        let (sender, pong) = oneshot::channel();
        self.send(Command::Ping(sender));
        pong.await.unwrap_or(false)
    }

    /// Returns once the port is closed.
    pub async fn stopped(&self) {
        self.commands.closed().await;
    }
}

struct Worker {
    engine: Engine,
    carrier: Carrier,
    /// Whether to wait for late replies, once it is told to stop.
    stop: Option<bool>,
    outlets: Outlets,
    health: SharedLineHealth,
    published_length: usize,
}

impl Worker {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>) {
        let mut batch: Vec<Command> = Vec::new();
        let mut pings: Vec<oneshot::Sender<bool>> = Vec::new();
        loop {
            let wake = self.carrier.act(&mut self.engine);
            self.publish();
            for ping in pings.drain(..) {
                let _ = ping.send(self.carrier.is_connecting());
            }
            let is_done = self.is_done() && commands.is_empty();
            if is_done || !self.carrier.wait(&mut self.engine, wake, &mut commands, &mut batch).await {
                return self.carrier.release();
            }
            batch.drain(..).for_each(|command| pings.extend(self.obey(command)));
        }
    }

    fn is_done(&self) -> bool {
        let is_owed = |await_debts: bool| await_debts && self.engine.expects_late_reply(Instant::now());
        self.stop.is_some_and(|await_debts| self.engine.queue_length() == 0 && !is_owed(await_debts))
    }

    /// Gives back a ping, which is answered after the next turn.
    fn obey(&mut self, command: Command) -> Option<oneshot::Sender<bool>> {
        let now = Instant::now();
        match command {
            Command::Submit(request) => self.engine.submit(now, request),
            Command::Disconnect(client) => self.engine.disconnect(now, client),
            Command::Reconfigure(line, access) => {
                self.health.lock().reconfigure(now, line.clone());
                self.engine.reconfigure(now, line, access);
                self.carrier.try_again();
            }
            Command::Ping(ping) => return Some(ping),
            Command::Stop { await_debts } => {
                self.engine.stop(now);
                self.stop = Some(await_debts);
            }
        }
        None
    }

    /// Counts before it answers, so that a client never sees an answer that the metrics lack.
    fn publish(&mut self) {
        let (answers, events) = self.engine.take_news(Instant::now());
        let queue_length = self.engine.queue_length();
        if events.is_empty() && queue_length == self.published_length {
            return;
        }
        self.published_length = queue_length;
        let mut health = self.health.lock();
        health.queue_length = queue_length;
        events.iter().for_each(|(at, event)| health.record(*at, event));
        drop(health);
        if !answers.is_empty() {
            let _ = self.outlets.answers.send(answers);
        }
        if !events.is_empty() {
            let mut trace = self.outlets.health.trace.lock();
            events.into_iter().for_each(|(at, event)| trace.record(at, self.engine.line(), event));
        }
    }
}
