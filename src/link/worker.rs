//! The thread that runs one line. Calls on a serial port can block, and so each line has a thread to itself.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tracing::{debug, error, warn};

use super::attendant::Attendant;
use super::port::{Fault, Port};
use super::timer::Timer;
use crate::config::{AccessRules, Line};
use crate::engine::{Answer, ClientId, Engine, Request, Step};
use crate::health::line::LineHealth;
use crate::health::{Health, SharedLineHealth};

const REOPEN_INTERVAL: Duration = Duration::from_millis(500);

/// A shorter wait, such as the silence on a fast line, is slept through. To be woken in it costs more than it gains.
const NAP: Duration = Duration::from_millis(2);

/// So many commands are taken before the port gets attention again.
const COMMANDS_AT_ONCE: usize = 64;

pub enum Command {
    Submit(Request),
    Disconnect(ClientId),
    Reconfigure(Arc<Line>, Arc<AccessRules>),
    /// Answered from the loop, which proves that it turns.
    Ping(oneshot::Sender<()>),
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
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let timer = {
            let _context = runtime.enter();
            Timer::new()?
        };
        let engine = Engine::new(now, line);
        let worker = Worker {
            engine,
            port: None,
            attendant: Attendant::default(),
            next_open: now,
            stop: None,
            outlets,
            health: health.clone(),
            published_length: 0,
        };
        std::thread::Builder::new().name("line".into()).spawn(move || {
            // Sleeps that time the driver's release would otherwise be 50 µs late.
            let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
            if let Err(cause) = runtime.block_on(worker.run(commands, timer)) {
                error!("a line's timer failed: {cause}");
                std::process::exit(1);
            }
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

    /// Returns once the line's loop has turned, and so has tried to open its port.
    pub async fn ping(&self) {
        let (sender, pong) = oneshot::channel();
        self.send(Command::Ping(sender));
        let _ = pong.await;
    }

    /// Returns once the port is closed.
    pub async fn stopped(&self) {
        self.commands.closed().await;
    }
}

struct Worker {
    engine: Engine,
    port: Option<Port>,
    attendant: Attendant,
    next_open: Instant,
    /// Whether to wait for late replies, once it is told to stop.
    stop: Option<bool>,
    outlets: Outlets,
    health: SharedLineHealth,
    published_length: usize,
}

impl Worker {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>, mut timer: Timer) -> io::Result<()> {
        let mut buffer = [0; 512];
        let mut batch: Vec<Command> = Vec::new();
        let mut pings: Vec<oneshot::Sender<()>> = Vec::new();
        loop {
            let wake = self.act();
            self.publish();
            for ping in pings.drain(..) {
                let _ = ping.send(());
            }
            if self.is_done() && commands.is_empty() {
                self.release_port();
                return Ok(());
            }
            if let Some(left) = wake.map(|wake| wake.duration_since(Instant::now())).filter(|left| *left < NAP) {
                std::thread::sleep(left);
                let waiting = std::iter::from_fn(|| commands.try_recv().ok());
                waiting.take(COMMANDS_AT_ONCE).for_each(|command| pings.extend(self.obey(command)));
                continue;
            }
            // Not biased, so that neither a babbling line nor a flood of requests can shut out the other.
            tokio::select! {
                read = read(&mut self.port, &mut buffer) => match read {
                    Ok(count) => self.engine.received(Instant::now(), &buffer[..count]),
                    Err(fault) => self.close(fault),
                },
                count = commands.recv_many(&mut batch, COMMANDS_AT_ONCE) => {
                    if count == 0 {
                        return Ok(());
                    }
                    batch.drain(..).for_each(|command| pings.extend(self.obey(command)));
                }
                fired = timer.wait(wake) => fired?,
            }
        }
    }

    fn is_done(&self) -> bool {
        let is_owed = |await_debts: bool| await_debts && self.engine.expects_late_reply(Instant::now());
        self.stop.is_some_and(|await_debts| self.engine.queue_length() == 0 && !is_owed(await_debts))
    }

    /// Gives back a ping, which is answered after the next turn.
    fn obey(&mut self, command: Command) -> Option<oneshot::Sender<()>> {
        let now = Instant::now();
        match command {
            Command::Submit(request) => self.engine.submit(now, request),
            Command::Disconnect(client) => self.engine.disconnect(now, client),
            Command::Reconfigure(line, access) => {
                self.health.lock().reconfigure(now, line.clone());
                self.engine.reconfigure(now, line, access);
                self.next_open = now;
            }
            Command::Ping(ping) => return Some(ping),
            Command::Stop { await_debts } => {
                self.engine.stop(now);
                self.stop = Some(await_debts);
            }
        }
        None
    }

    /// Does all that is due, and gives when to look again.
    fn act(&mut self) -> Option<Instant> {
        loop {
            let now = Instant::now();
            if self.port.is_none() && now >= self.next_open && self.stop.is_none() {
                self.open();
            }
            let Some(port) = &mut self.port else { return Some(self.next_open) };
            if port.check_due.is_some_and(|due| due <= now)
                && let Err(fault) = port.check_sent()
            {
                self.close(fault);
                continue;
            }
            // Before the silence or a timeout is called over, whatever came meanwhile has to be seen.
            if self.engine.may_act(now) {
                let mut buffer = [0; 512];
                if let count @ 1.. = port.read_now(&mut buffer) {
                    self.engine.received(Instant::now(), &buffer[..count]);
                }
            }
            match self.engine.step(now) {
                Step::Wait(until) => return until.into_iter().chain(port.check_due).min(),
                Step::Send(frame, serial) => match port.send(&frame, serial) {
                    Ok((before, after)) => self.engine.sent(before, after),
                    Err(fault) => self.close(fault),
                },
                Step::Purge => port.purge(),
                Step::Reopen => {
                    debug!("line {}: reopening the port", self.engine.line().name);
                    self.release_port();
                    self.open();
                }
            }
        }
    }

    fn open(&mut self) {
        match self.attendant.open(self.engine.line()) {
            Ok(port) => {
                if port.ignores_direction() && self.health.lock().openings == 0 {
                    let line = self.engine.line().name.as_str();
                    warn!("line {line}: a pseudo-terminal has no RTS and no RS485 mode, so `direction` has no effect");
                }
                self.engine.port_opened(Instant::now(), port.is_pseudo());
                self.port = Some(port);
            }
            Err(fault) => self.close(fault),
        }
    }

    fn release_port(&mut self) {
        self.port.take().into_iter().for_each(|port| self.attendant.close(port));
    }

    fn close(&mut self, fault: Fault) {
        self.release_port();
        let now = Instant::now();
        self.next_open = now + REOPEN_INTERVAL;
        self.engine.port_down(now, fault);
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

async fn read(port: &mut Option<Port>, buffer: &mut [u8]) -> Result<usize, Fault> {
    match port {
        Some(port) => port.read(buffer).await,
        None => std::future::pending().await,
    }
}
