//! An RS485 line on a pseudo-terminal. Bytes take their time on the wire, and what the master sends is recorded.

use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, ControlModes};
use tempfile::TempDir;

use super::modbus::{crc_fits, rtu, word};
use super::ms;
use super::terminal::Terminal;

/// The longest that the line sleeps, and so how well it knows when a frame was sent.
const TICK: Duration = ms(2);

/// A frame that the master sent.
#[derive(Clone, Debug)]
pub struct Frame {
    pub slave: u8,
    pub pdu: Vec<u8>,
    pub at: Instant,
    /// How long the line had been quiet.
    pub silence: Duration,
}

impl Frame {
    pub fn address(&self) -> u16 {
        word(&self.pdu, 1)
    }

    pub fn count(&self) -> u16 {
        word(&self.pdu, 3)
    }

    pub fn reply(&self, pdu: &[u8]) -> Part {
        Part::raw(rtu(self.slave, pdu))
    }
}

/// Bytes that a slave sends, by default 3.5 characters after the request.
pub struct Part {
    pub bytes: Vec<u8>,
    pub delay: Duration,
    limit: Option<Duration>,
}

impl Part {
    pub fn raw(bytes: Vec<u8>) -> Self {
        Self { bytes, delay: Duration::ZERO, limit: None }
    }

    pub fn delayed(self, delay: Duration) -> Self {
        Self { delay: self.delay + delay, ..self }
    }

    /// Dropped where a stall of this machine keeps it from starting within `limit` of the request's end.
    pub fn within(self, limit: Duration) -> Self {
        Self { limit: Some(limit), ..self }
    }
}

/// Characters have 11 bits, as in 8N2.
#[derive(Clone, Copy)]
pub struct Baud(pub u32);

impl Baud {
    pub fn time(self, characters: usize) -> Duration {
        Duration::from_secs_f64(11.0 * characters as f64 / f64::from(self.0))
    }

    pub fn silence(self) -> Duration {
        if self.0 > 19_200 { Duration::from_micros(1750) } else { self.time(7) / 2 }
    }

    /// Bytes delivered at once: half a UART's FIFO, or a USB packet at rates that only adapters reach.
    fn burst(self) -> usize {
        if self.0 > 115_200 { 64 } else { 8 }
    }
}

pub struct Line {
    pub baud: Baud,
    folder: TempDir,
    wire: Arc<Mutex<Wire>>,
    plugged: Option<(Arc<Terminal>, JoinHandle<()>)>,
}

impl Line {
    /// `slaves` hears every frame, and returns what is sent in reply.
    pub fn new(baud: u32, slaves: impl FnMut(&Frame) -> Vec<Part> + Send + 'static) -> Self {
        let wire = Wire {
            baud: Baud(baud),
            slaves: Box::new(slaves),
            sending: Vec::new(),
            quiet_since: Instant::now(),
            record: Record::default(),
        };
        let folder = TempDir::new().unwrap();
        let mut line = Self { baud: Baud(baud), folder, wire: Arc::new(Mutex::new(wire)), plugged: None };
        line.plug();
        line
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("port")
    }

    pub fn plug(&mut self) {
        if self.plugged.is_none() {
            let terminal = Arc::new(Terminal::open());
            std::os::unix::fs::symlink(&terminal.name, self.path()).unwrap();
            let (wire, theirs) = (self.wire.clone(), terminal.clone());
            self.plugged = Some((terminal, thread::spawn(move || carry(&wire, &theirs))));
        }
    }

    pub fn unplug(&mut self) {
        if let Some((terminal, thread)) = self.plugged.take() {
            std::fs::remove_file(self.path()).unwrap();
            drop(terminal);
            assert!(thread.join().is_ok() || thread::panicking(), "a simulated slave panicked");
            self.hush();
        }
    }

    /// Starts to send bytes that nobody asked for.
    pub fn inject(&self, bytes: Vec<u8>) {
        self.wire.lock().sending.push(Sending { bytes, sent: 0, start: Instant::now(), deadline: None });
    }

    /// Cuts off whatever is still to be sent.
    pub fn hush(&self) {
        self.wire.lock().sending.clear();
    }

    pub fn frames(&self) -> Vec<Frame> {
        self.wire.lock().record.frames.clone()
    }

    /// Each frame's slave and PDU. Panics if the master has sent anything but frames.
    #[track_caller]
    pub fn requests(&self) -> Vec<(u8, Vec<u8>)> {
        let record = &self.wire.lock().record;
        assert_eq!(record.garbled, 0, "bytes from the master that are no frame");
        record.frames.iter().map(|frame| (frame.slave, frame.pdu.clone())).collect()
    }

    pub fn take_record(&self) -> Record {
        std::mem::take(&mut self.wire.lock().record)
    }

    /// The baud rate and stop bits that the master has set.
    pub fn settings(&self) -> (u32, u8) {
        let settings = termios::tcgetattr(&self.plugged.as_ref().unwrap().0.device).unwrap();
        (settings.output_speed(), if settings.control_modes.contains(ControlModes::CSTOPB) { 2 } else { 1 })
    }

    /// Where the link at `path` points.
    pub fn device(&self) -> PathBuf {
        self.plugged.as_ref().unwrap().0.name.clone()
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.unplug();
    }
}

#[derive(Default)]
pub struct Record {
    pub frames: Vec<Frame>,
    /// Bytes from the master that were no frame.
    pub garbled: usize,
    /// Parts that were dropped to keep their limit.
    pub dropped: usize,
    /// Parts that may have broken their limit, since the stall came in the middle of sending them.
    pub overran: Vec<Vec<u8>>,
}

/// Spares this thread the 50 µs that Linux adds to every sleep.
pub fn sleep_precisely() {
    rustix::thread::set_current_timer_slack(NonZeroU64::new(1)).unwrap();
}

/// Runs for as long as the line holds the terminal too.
fn carry(wire: &Mutex<Wire>, terminal: &Arc<Terminal>) {
    sleep_precisely();
    let mut buffer = [0; 4096];
    let mut last_empty = Instant::now();
    while Arc::strong_count(terminal) > 1 {
        let due = wire.lock().next().map(|(due, _)| due);
        let now = Instant::now();
        let wait = due.map_or(TICK, |due| due.saturating_duration_since(now).min(TICK));
        match poll(&mut [PollFd::new(&terminal.ours, PollFlags::IN)], Some(&Timespec::try_from(wait).unwrap())) {
            Ok(0) => last_empty = now + wait,
            Ok(_) => {
                let at = Instant::now();
                let length = rustix::io::read(&terminal.ours, &mut buffer).unwrap_or(0);
                wire.lock().hear(&buffer[..length], last_empty, at);
            }
            Err(_) => {}
        }
        wire.lock().deliver(&terminal.ours);
    }
}

type Slaves = Box<dyn FnMut(&Frame) -> Vec<Part> + Send>;

struct Wire {
    baud: Baud,
    slaves: Slaves,
    sending: Vec<Sending>,
    quiet_since: Instant,
    record: Record,
}

struct Sending {
    bytes: Vec<u8>,
    sent: usize,
    start: Instant,
    deadline: Option<Instant>,
}

impl Wire {
    /// The master wrote `bytes` between `earliest` and `at`. A stall can leave several frames in them.
    fn hear(&mut self, mut bytes: &[u8], earliest: Instant, at: Instant) {
        while !bytes.is_empty() {
            let length = request_length(bytes);
            if !crc_fits(&bytes[..length]) {
                self.record.garbled += bytes.len();
                return;
            }
            let silence = at.saturating_duration_since(self.quiet_since);
            let frame = Frame { slave: bytes[0], pdu: bytes[1..length - 2].to_vec(), at, silence };
            let on_wire = self.baud.time(length);
            self.quiet_since = at + on_wire;
            for Part { bytes, delay, limit } in (self.slaves)(&frame) {
                let start = at + on_wire + self.baud.silence() + delay;
                let deadline = limit.map(|limit| earliest + on_wire + limit);
                self.sending.push(Sending { bytes, sent: 0, start, deadline });
            }
            self.record.frames.push(frame);
            bytes = &bytes[length..];
        }
    }

    fn burst_end(&self, sending: &Sending) -> usize {
        sending.bytes.len().min(sending.sent + self.baud.burst())
    }

    fn next(&self) -> Option<(Instant, usize)> {
        self.sending.iter().map(|sending| sending.start + self.baud.time(self.burst_end(sending))).zip(0..).min()
    }

    fn deliver(&mut self, port: &OwnedFd) {
        while let Some((_, index)) = self.next().filter(|(due, _)| *due <= Instant::now()) {
            let mut sending = self.sending.remove(index);
            let deadline = sending.deadline.take();
            let overdue = || deadline.is_some_and(|deadline| Instant::now() > deadline);
            if overdue() {
                self.record.dropped += 1;
                continue;
            }
            let end = self.burst_end(&sending);
            // Timed before the write, so that a stall here never makes the master's silence look too short.
            self.quiet_since = self.quiet_since.max(Instant::now());
            // A full buffer loses the bytes, as a UART's does.
            let _ = rustix::io::write(port, &sending.bytes[sending.sent..end]);
            if overdue() {
                self.record.overran.push(sending.bytes.clone());
            }
            if end < sending.bytes.len() {
                self.sending.insert(index, Sending { sent: end, ..sending });
            }
        }
    }
}

/// A function without a rule here takes all the bytes.
fn request_length(bytes: &[u8]) -> usize {
    let length = match bytes {
        [_, 1..=6, ..] => 8,
        [_, 15 | 16, _, _, _, _, count, ..] => 9 + usize::from(*count),
        _ => bytes.len(),
    };
    length.min(bytes.len())
}
