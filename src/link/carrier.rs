//! Carries out what a station decides: keeps its port open, sends its frames, and passes on what is heard. Calls on a
//! serial port can block, and so each carrier has a thread to itself.

use std::io;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedReceiver;
use tracing::{debug, error};

use super::attendant::{Attendant, PATIENCE};
use super::port::Fault;
use super::timer::Timer;
use super::transport::Transport;
use crate::engine::{Station, Step};
use crate::text::printable;

/// How long requests wait for a connection that was not there a moment ago. A host that is off must not stall them.
const GLANCE: Duration = Duration::from_millis(50);

/// A shorter wait, such as the silence on a fast line, is slept through. To be woken in it costs more than it gains.
const NAP: Duration = Duration::from_millis(2);

/// So many commands are taken before the port gets attention again.
const COMMANDS_AT_ONCE: usize = 64;

pub struct Carrier {
    transport: Option<Transport>,
    next_try: Instant,
    /// The station knows that there is no port, and nothing waits for one.
    is_down: bool,
    attendant: Attendant,
    timer: Timer,
}

/// Runs `work` in a new thread.
pub fn spawn(name: &str, work: impl AsyncFnOnce(Carrier) + Send + 'static) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let timer = {
        let _context = runtime.enter();
        Timer::new()?
    };
    let carrier =
        Carrier { transport: None, next_try: Instant::now(), is_down: true, attendant: Attendant::default(), timer };
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        // Sleeps that time the driver's release would otherwise be 50 µs late.
        let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
        runtime.block_on(work(carrier));
    });
    thread.map(drop)
}

impl Carrier {
    /// Does all that is due, and gives when to look again.
    pub fn act(&mut self, station: &mut impl Station) -> Option<Instant> {
        loop {
            let now = Instant::now();
            let Some(transport) = &mut self.transport else {
                if now < self.next_try {
                    return Some(self.next_try);
                }
                self.open(station);
                continue;
            };
            let done = match next_step(now, transport, station) {
                Ok(Step::Wait(until)) => return until.into_iter().chain(transport.check_due()).min(),
                Ok(Step::Send(bytes, serial)) => {
                    transport.send(&bytes, serial).map(|(before, after)| station.sent(before, after))
                }
                Ok(Step::Purge) => {
                    transport.purge();
                    Ok(())
                }
                Ok(Step::Reopen) => {
                    debug!("line {}: reopening the port", station.line().name);
                    self.release();
                    Ok(())
                }
                Err(fault) => Err(fault),
            };
            done.unwrap_or_else(|fault| self.fail(station, fault));
        }
    }

    /// Waits for bytes, for `wake` or for commands, which it adds to `batch`. Gives whether any more can come.
    pub async fn wait<C>(
        &mut self,
        station: &mut impl Station,
        wake: Option<Instant>,
        commands: &mut UnboundedReceiver<C>,
        batch: &mut Vec<C>,
    ) -> bool {
        if let Some(left) = wake.map(|wake| wake.duration_since(Instant::now())).filter(|left| *left < NAP) {
            std::thread::sleep(left);
            batch.extend(std::iter::from_fn(|| commands.try_recv().ok()).take(COMMANDS_AT_ONCE));
            return true;
        }
        let mut buffer = [0; 512];
        // Not biased, so that neither a babbling line nor a flood of requests can shut out the other.
        tokio::select! {
            read = read(&mut self.transport, &mut buffer) => match read {
                Ok(count) => station.received(Instant::now(), &buffer[..count]),
                Err(fault) => self.fail(station, fault),
            },
            count = commands.recv_many(batch, COMMANDS_AT_ONCE) => return count > 0,
            fired = self.timer.wait(wake) => fired.unwrap_or_else(|cause| {
                error!("a line's timer failed: {cause}");
                std::process::exit(1);
            }),
        }
        true
    }

    /// New settings may be what a port that is down was lacking.
    pub fn try_again(&mut self) {
        self.next_try = Instant::now();
    }

    /// Whether a connection is being made, and has neither failed nor succeeded.
    pub fn is_connecting(&self) -> bool {
        self.attendant.is_connecting()
    }

    /// Closes the port.
    pub fn release(&mut self) {
        self.transport.take().into_iter().for_each(|transport| self.attendant.close(transport));
    }

    fn open(&mut self, station: &mut impl Station) {
        let line = station.line().clone();
        match self.attendant.open(&line, if self.is_down && line.is_remote() { GLANCE } else { PATIENCE }) {
            Some(Ok(transport)) => {
                station.port_opened(Instant::now(), transport.may_be_virtual());
                self.transport = Some(transport);
                self.is_down = false;
            }
            Some(Err(fault)) => self.fail(station, fault),
            None if let Some(remote) = line.port.remote() => {
                while !self.is_down {
                    self.fail(station, format!("cannot connect to {remote}: it has not answered yet"));
                }
                self.next_try = Instant::now() + GLANCE;
            }
            None => {
                let name = printable(&line.port.to_string());
                self.fail(station, format!("{name} does not respond; unplug the adapter and plug it in again"));
            }
        }
    }

    fn fail(&mut self, station: &mut impl Station, fault: Fault) {
        self.release();
        let now = Instant::now();
        self.next_try = station.port_down(now, fault);
        self.is_down = self.next_try > now;
    }
}

fn next_step(now: Instant, transport: &mut Transport, station: &mut impl Station) -> Result<Step, Fault> {
    transport.check(now)?;
    // Before the silence or a timeout is called over, whatever came meanwhile has to be seen.
    if station.may_act(now) {
        let mut buffer = [0; 512];
        if let count @ 1.. = transport.read_now(&mut buffer)? {
            station.received(Instant::now(), &buffer[..count]);
        }
    }
    Ok(station.step(now))
}

async fn read(transport: &mut Option<Transport>, buffer: &mut [u8]) -> Result<usize, Fault> {
    match transport {
        Some(transport) => transport.read(buffer).await,
        None => std::future::pending().await,
    }
}
