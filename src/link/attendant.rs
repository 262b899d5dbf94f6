//! Opens and closes a port in a thread of its own. With a hung USB adapter or a silent name server, that can take half a
//! minute, and the line's loop has to go on answering.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::port::Fault;
use super::sys;
use super::transport::Transport;
use crate::config::{Endpoint, Line};

/// A healthy port takes far less. Until then, requests wait and are not refused.
pub const PATIENCE: Duration = Duration::from_secs(1);

/// A close that takes longer is waiting to send what has been given up on. A signal makes it drop that.
const CLOSING_TIME: Duration = Duration::from_millis(100);

type Opened = Result<Transport, Fault>;

struct Errand {
    /// The line whose port it opens. Without one, it closes.
    line: Option<Arc<Line>>,
    thread: JoinHandle<()>,
    result: Receiver<Option<Opened>>,
}

/// Needs a Tokio runtime.
#[derive(Default)]
pub struct Attendant {
    /// The port that it was last asked to open.
    port: Option<Endpoint>,
    errand: Option<Errand>,
}

impl Attendant {
    pub fn close(&mut self, transport: Transport) {
        // Without a thread, the port is closed here.
        let _ = self.start(None, move || {
            drop(transport);
            None
        });
        self.await_errand(PATIENCE);
    }

    pub fn is_connecting(&self) -> bool {
        self.errand.as_ref().and_then(|errand| errand.line.as_ref()).is_some_and(|line| line.is_remote())
    }

    /// Gives None where that takes longer than `patience`. Call it again then: it may have ended since.
    pub fn open(&mut self, line: &Arc<Line>, patience: Duration) -> Option<Opened> {
        // A port that hangs is left to itself once a reload has named another.
        if self.port.replace(line.port.clone()).is_some_and(|port| port != line.port) {
            self.errand = None;
        }
        let is_for_line = self.errand.as_ref().and_then(|it| it.line.as_ref()).is_some_and(|it| Arc::ptr_eq(it, line));
        match self.await_errand(Duration::ZERO) {
            Some(opened) if is_for_line => return Some(opened),
            Some(Ok(outdated)) => self.close(outdated),
            _ => {}
        }
        if self.errand.is_some() {
            return None;
        }
        let wanted = line.clone();
        match self.start(Some(line.clone()), move || Some(Transport::open(&wanted))) {
            Ok(()) => self.await_errand(patience),
            Err(fault) => Some(Err(fault)),
        }
    }

    fn start(
        &mut self,
        line: Option<Arc<Line>>,
        work: impl FnOnce() -> Option<Opened> + Send + 'static,
    ) -> Result<(), Fault> {
        let ((sender, result), runtime) = (mpsc::channel(), tokio::runtime::Handle::current());
        let thread = std::thread::Builder::new().name("port".into()).spawn(move || {
            let _context = runtime.enter();
            let _ = sender.send(work());
        });
        let thread = thread.map_err(|error| format!("cannot start a thread for the port: {error}"))?;
        self.errand = Some(Errand { line, thread, result });
        Ok(())
    }

    /// Gives what an opening has come to, if it ends within `patience`.
    fn await_errand(&mut self, patience: Duration) -> Option<Opened> {
        let (errand, deadline) = (self.errand.as_ref()?, Instant::now() + patience);
        let result = loop {
            if let Ok(result) = errand.result.recv_timeout(CLOSING_TIME.min(patience)) {
                break result;
            }
            if errand.line.is_none() {
                sys::interrupt(&errand.thread);
            }
            if Instant::now() >= deadline {
                return None;
            }
        };
        self.errand = None;
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::settings::Settings;
    use crate::sim::terminal::PseudoTerminal;

    #[tokio::test]
    async fn a_close_that_hangs_is_interrupted_and_no_port_is_opened_before_it_ends() {
        let terminal = PseudoTerminal::open().unwrap();
        let (line, mut attendant) = (
            Arc::new(Line::new("bus", Endpoint::Local(terminal.path.clone()), Settings::default())),
            Attendant::default(),
        );
        let ((interrupted, was_interrupted), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
        let hanging_close = move || {
            // Only a signal ends this.
            interrupted.send(rustix::event::poll(&mut [], None)).unwrap();
            released.recv().unwrap_or_default();
            None
        };
        attendant.start(None, hanging_close).unwrap();
        while was_interrupted.recv_timeout(Duration::from_millis(10)).is_err() {
            assert!(attendant.open(&line, PATIENCE).is_none());
        }
        assert!(attendant.open(&line, PATIENCE).is_none());
        drop(release);
        attendant.await_errand(Duration::from_secs(30));
        assert!(attendant.open(&line, PATIENCE).is_some_and(|opened| opened.is_ok()));
    }

    #[tokio::test]
    async fn a_port_that_hangs_does_not_hold_up_another() {
        let terminal = PseudoTerminal::open().unwrap();
        let line = Arc::new(Line::new("bus", Endpoint::Local(terminal.path.clone()), Settings::default()));
        let (mut attendant, (_release, released)) = (Attendant::default(), mpsc::channel());
        attendant.port = Some(Endpoint::Local("/dev/ttyUSB9".into()));
        attendant.start(None, move || released.recv().ok().flatten()).unwrap();
        assert!(attendant.open(&line, PATIENCE).is_some_and(|opened| opened.is_ok()));
    }
}
