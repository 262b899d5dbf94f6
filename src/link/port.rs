//! The serial port: opening it, setting it and reading the settings back, sending and receiving.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use rustix::termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector, Termios};
use tokio::io::AsyncReadExt;
use tokio_serial::SerialStream;
use tracing::warn;

use super::direction::{self, Transmitter};
use super::gpio::Pin;
use super::rs485;
use super::sys::{self, Rs485};
use crate::config::{Direction, DirectionMode, Line};
use crate::protocol::serial::{Framing, Parity, Serial};
use crate::text::printable;

/// Bytes that the driver still holds so long after their time are stuck in a hung adapter.
const STUCK_AFTER: Duration = Duration::from_millis(200);

/// Device numbers, and the group of terminals with a login.
const MINI_UART_MAJOR: u32 = 4;
const USB_SERIAL_MAJOR: u32 = 188;
const TTY_GROUP: u32 = 5;

/// What failed, and what to do about it.
pub type Fault = String;

/// What switches the driver by hand.
enum Switch {
    Rts,
    Gpio(Pin),
}

pub struct Port {
    stream: SerialStream,
    path: PathBuf,
    major: u32,
    serial: Option<Serial>,
    direction: Direction,
    switch: Option<Switch>,
    /// The kernel's RS485 mode as it was, where it has been changed.
    mode_before: Option<Rs485>,
    /// When to call [`Self::check_sent`], unless another frame is sent before.
    pub check_due: Option<Instant>,
}

impl Port {
    /// Opens it exclusively. Needs a Tokio runtime.
    pub fn open(path: &Path, line: &Line) -> Result<Self, Fault> {
        let stream = open_exclusively(path).map_err(|error| explain_open(path, &error))?;
        let major = rustix::fs::fstat(sys::descriptor(&stream)).map_or(0, |status| rustix::fs::major(status.st_rdev));
        let (path, direction) = (path.into(), line.direction.clone());
        let mut port =
            Self { stream, path, major, serial: None, direction, switch: None, mode_before: None, check_due: None };
        port.set_up_direction(line.echo)?;
        // Most ports have no such setting, and need none.
        let _ = sys::request_low_latency(port.descriptor());
        // A slave's settings are tried now, so that a UART that lacks them says so before the first request.
        for slave in line.slaves.values().chain([&line.defaults]) {
            port.set(slave.serial)?;
        }
        let _ = termios::tcflush(port.descriptor(), QueueSelector::IOFlush);
        Ok(port)
    }

    /// A pseudo-terminal has no parity, RTS or RS485 mode, and works without.
    pub fn is_pseudo(&self) -> bool {
        matches!(self.major, 136..=143)
    }

    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        match self.stream.read(buffer).await {
            Ok(0) => Err(self.lost("it was hung up")),
            result => result.map_err(|error| self.lost(error)),
        }
    }

    /// Reads what has arrived, whether or not the runtime has noticed it.
    pub fn read_now(&mut self, buffer: &mut [u8]) -> usize {
        rustix::io::read(self.descriptor(), buffer).unwrap_or(0)
    }

    /// Gives the moments just before and after the write.
    pub fn send(&mut self, frame: &[u8], serial: Serial) -> Result<(Instant, Instant), Fault> {
        self.check_sent()?;
        self.set(serial)?;
        let sent = if self.switch.is_some() {
            direction::send(self, &self.direction.clone(), serial, frame)
        } else {
            let before = Instant::now();
            self.write(frame).map(|()| (before, Instant::now() + self.direction.delay_before.unwrap_or_default()))
        };
        let (before, after) = sent.map_err(|error| self.lost(error))?;
        self.check_due = (!self.is_pseudo()).then(|| after + serial.wire_time(frame.len()) + STUCK_AFTER);
        Ok((before, after))
    }

    /// A hung USB adapter would send what it holds when it revives, however late. Only closing the port drops that.
    pub fn check_sent(&mut self) -> Result<(), Fault> {
        let is_stuck = self.check_due.take().is_some() && sys::has_unsent_bytes(self.descriptor());
        if is_stuck { Err(self.lost("it has stopped sending")) } else { Ok(()) }
    }

    /// Drops what has not been sent yet, where the driver can.
    pub fn purge(&mut self) {
        let _ = termios::tcflush(self.descriptor(), QueueSelector::OFlush);
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        sys::descriptor(&self.stream)
    }

    fn name(&self) -> String {
        printable(&self.path.to_string_lossy())
    }

    fn is_inverted(&self) -> bool {
        self.direction.inverted == Some(true)
    }

    fn lost(&self, reason: impl std::fmt::Display) -> Fault {
        format!("lost {}: {reason}; check the adapter and its cable", self.name())
    }

    fn set(&mut self, serial: Serial) -> Result<(), Fault> {
        if self.serial == Some(serial) {
            return Ok(());
        }
        let apply = || -> Result<Termios, Errno> {
            let mut settings = termios::tcgetattr(self.descriptor())?;
            settings.set_speed(serial.baud)?;
            settings.control_modes.remove(ControlModes::CSIZE);
            settings.control_modes.insert(character_size(serial));
            settings.control_modes.set(ControlModes::PARENB, serial.format.parity != Parity::None);
            settings.control_modes.set(ControlModes::PARODD, serial.format.parity == Parity::Odd);
            settings.control_modes.set(ControlModes::CSTOPB, serial.format.stop_bits == 2);
            settings.control_modes.remove(ControlModes::CMSPAR);
            // For one bad byte, USB drivers would zero a whole packet. So damage is left to the CRC, but not to the LRC.
            settings.input_modes.remove(InputModes::IGNPAR);
            settings.input_modes.set(InputModes::INPCK, serial.framing == Framing::Ascii);
            // With this, closing drops RTS, even after a kill. But a hung USB adapter keeps its frames meanwhile.
            let drops_rts = self.direction.mode == DirectionMode::Rts && !self.is_inverted();
            settings.control_modes.set(ControlModes::HUPCL, drops_rts);
            termios::tcsetattr(self.descriptor(), OptionalActions::Now, &settings)?;
            termios::tcgetattr(self.descriptor())
        };
        let actual = match apply() {
            // Older versions of qemu-user lack this call, and a pseudo-terminal works at any setting.
            Err(Errno::NOSYS) if self.is_pseudo() => return Ok(()),
            applied => applied.map_err(|error| format!("cannot set {} to {serial}: {error}", self.name()))?,
        };
        let lack = lacking(serial, actual.output_speed(), actual.control_modes, self.major == MINI_UART_MAJOR);
        if let Some(lack) = lack.filter(|_| !self.is_pseudo()) {
            return Err(format!("{} cannot do {serial}: {lack}", self.name()));
        }
        self.serial = Some(serial);
        Ok(())
    }

    fn set_up_direction(&mut self, echo: bool) -> Result<(), Fault> {
        let switch = match &self.direction.mode {
            DirectionMode::Kernel | DirectionMode::Rts if self.is_pseudo() => {
                static ONCE: Once = Once::new();
                ONCE.call_once(|| {
                    warn!("a pseudo-terminal has no RTS and no RS485 mode, so `direction` has no effect")
                });
                return Ok(());
            }
            DirectionMode::Auto => return Ok(()),
            DirectionMode::Kernel => return self.enable_rs485(echo),
            DirectionMode::Rts => {
                // While the kernel's mode is on, as a device tree can leave it, the kernel keeps RTS to itself.
                self.mode_before =
                    sys::rs485(self.descriptor()).ok().filter(|mode| mode.flags & sys::RS485_ENABLED != 0);
                if self.mode_before.is_some() {
                    let _ = sys::set_rs485(self.descriptor(), Rs485::default());
                }
                Switch::Rts
            }
            DirectionMode::Gpio { chip, pin } => Switch::Gpio(Pin::claim(chip.as_deref(), *pin, self.is_inverted())?),
        };
        self.switch = Some(switch);
        let advice = "use direction = \"gpio\", or \"auto\" for an adapter that switches by itself";
        self.enable_driver(false)
            .map_err(|error| format!("cannot switch the driver of {}: {error}; {advice}", self.name()))
    }

    fn enable_rs485(&mut self, echo: bool) -> Result<(), Fault> {
        self.mode_before = sys::rs485(self.descriptor()).ok();
        let wanted = rs485::wanted(&self.direction, echo, self.mode_before.unwrap_or_default());
        self.direction.delay_before = Some(Duration::from_millis(wanted.delay_before_ms.into()));
        let actual = sys::set_rs485(self.descriptor(), wanted).and_then(|()| sys::rs485(self.descriptor()));
        match rs485::lacking(wanted, actual) {
            Some(lack) => Err(format!("{} cannot do direction = \"kernel\": {lack}", self.name())),
            None => Ok(()),
        }
    }
}

impl Transmitter for Port {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn sleep_until(&mut self, deadline: Instant) {
        std::thread::sleep(deadline.duration_since(Instant::now()));
    }

    fn enable_driver(&mut self, enabled: bool) -> io::Result<()> {
        let active = enabled != self.is_inverted();
        match &self.switch {
            Some(Switch::Rts) => sys::set_rts(self.descriptor(), active),
            Some(Switch::Gpio(pin)) => pin.set(active),
            None => Ok(()),
        }
    }

    /// The driver's buffer holds many frames, so one that does not fit at once means a port that is stuck.
    fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        match rustix::io::write(self.descriptor(), frame) {
            Ok(written) if written == frame.len() => Ok(()),
            Ok(_) | Err(Errno::AGAIN) => Err(io::Error::other("it takes no more bytes")),
            Err(error) => Err(error.into()),
        }
    }

    /// An FTDI adapter answers too, but with the state of its last status packet.
    fn is_empty(&self) -> Option<bool> {
        (self.major != USB_SERIAL_MAJOR).then(|| sys::transmitter_is_empty(self.descriptor()).ok())?
    }
}

impl Drop for Port {
    /// Closing would otherwise wait for unsent bytes, and send a request that has been given up on.
    fn drop(&mut self) {
        if !self.is_pseudo() {
            self.purge();
        }
        let _ = self.enable_driver(false);
        if let Some(mode) = self.mode_before {
            let _ = sys::set_rs485(self.descriptor(), rs485::restored(mode));
        }
    }
}

/// tokio-serial's own `open` hides the cause of a failure, and on failing as root ends the owner's exclusive hold.
fn open_exclusively(path: &Path) -> io::Result<SerialStream> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let terminal = rustix::fs::open(path, flags, Mode::empty())?;
    rustix::fs::flock(&terminal, FlockOperation::NonBlockingLockExclusive)?;
    sys::make_raw(terminal.as_fd())?;
    sys::stream(terminal)
}

fn explain_open(path: &Path, error: &io::Error) -> Fault {
    let has_login = path.metadata().is_ok_and(|status| status.gid() == TTY_GROUP);
    let reason = match Errno::from_io_error(error) {
        Some(Errno::NOENT) if path.is_relative() && path.to_string_lossy().contains([':', '.']) => {
            "no such device; for one on the network, put modbus-tcp:// or rtu-over-tcp:// before its address"
        }
        Some(Errno::NOENT | Errno::NODEV | Errno::NXIO) => {
            "no such device; plug the adapter in, or look for its name in /dev/serial/by-id"
        }
        Some(Errno::ACCESS) if has_login => {
            "permission denied, since it is a login terminal; turn the serial console off, on a Pi with raspi-config"
        }
        Some(Errno::ACCESS) => "permission denied; add the user to the dialout group",
        Some(Errno::PERM) => "operation not permitted; let the service's sandbox or the container use this device",
        Some(Errno::BUSY | Errno::WOULDBLOCK) => "another program has it open, such as a running gateway",
        _ => &format!("{error}; check that it is a serial port"),
    };
    format!("cannot open {}: {reason}", printable(&path.to_string_lossy()))
}

fn character_size(serial: Serial) -> ControlModes {
    if serial.format.data_bits == 7 { ControlModes::CS7 } else { ControlModes::CS8 }
}

/// What a driver has dropped from the settings. It does so without an error.
fn lacking(wanted: Serial, baud: u32, modes: ControlModes, may_be_mini_uart: bool) -> Option<String> {
    let parity = match (modes.contains(ControlModes::PARENB), modes.contains(ControlModes::PARODD)) {
        (false, _) => Parity::None,
        (true, false) => Parity::Even,
        (true, true) => Parity::Odd,
    };
    let other_uart = match may_be_mini_uart {
        true => "On a Raspberry Pi 3 or 4 this is the mini UART; use the PL011 (dtoverlay=disable-bt, /dev/ttyAMA0)",
        false => "Use another UART or adapter",
    };
    // Slaves must put up with an error of 2% (serial line, section 3.2).
    if baud.abs_diff(wanted.baud) > wanted.baud / 50 {
        Some(format!("it runs at {baud} baud instead; choose a rate that it has"))
    } else if modes & ControlModes::CSIZE != character_size(wanted) {
        Some(format!("it has only 8 data bits. {other_uart}, or set the slaves to 8 bits"))
    } else if parity != wanted.format.parity {
        Some(format!("it has no parity. {other_uart}, or set the slaves to 8N1"))
    } else if modes.contains(ControlModes::CSTOPB) != (wanted.format.stop_bits == 2) {
        Some(format!("it has no second stop bit. {other_uart}, or use one stop bit"))
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_that_the_driver_dropped_is_named_with_its_remedy() {
        let wanted = |format: &str| Serial { baud: 115_200, format: format.parse().unwrap(), ..Serial::default() };
        let lacks = |format, baud, is_mini| lacking(wanted(format), baud, ControlModes::CS8, is_mini).unwrap();
        assert_eq!(lacking(wanted("8E1"), 115_384, ControlModes::CS8 | ControlModes::PARENB, true), None);
        assert!(lacks("8E1", 115_200, true).contains("no parity. On a Raspberry Pi"));
        assert!(lacks("8N2", 115_200, false).contains("no second stop bit. Use another"));
        assert!(lacks("7N1", 115_200, false).contains("only 8 data bits"));
        assert!(lacks("8N1", 9600, false).contains("runs at 9600"));
    }
}
