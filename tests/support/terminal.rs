//! A pseudo-terminal, whose far end the gateway opens.

use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use super::PATIENCE;

pub struct Terminal {
    pub ours: OwnedFd,
    /// Held open, or our end would report a hang-up whenever the gateway has the port closed.
    pub device: OwnedFd,
    pub name: PathBuf,
}

impl Terminal {
    pub fn open() -> Self {
        let ours = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::unlockpt(&ours).unwrap();
        rustix::io::ioctl_fionbio(&ours, true).unwrap();
        let name = PathBuf::from(pty::ptsname(&ours, Vec::new()).unwrap().into_string().unwrap());
        let device = rustix::fs::open(&name, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty()).unwrap();
        let mut settings = termios::tcgetattr(&device).unwrap();
        settings.make_raw();
        termios::tcsetattr(&device, OptionalActions::Now, &settings).unwrap();
        Self { ours, device, name }
    }

    pub fn send(&self, bytes: &[u8]) {
        assert_eq!(rustix::io::write(&self.ours, bytes), Ok(bytes.len()));
    }

    /// The next bytes from the gateway must be these.
    #[track_caller]
    pub fn expect(&self, expected: &[u8]) {
        let (mut bytes, mut length) = (vec![0; expected.len()], 0);
        let patience = Timespec::try_from(PATIENCE).unwrap();
        while length < bytes.len() && poll(&mut [PollFd::new(&self.ours, PollFlags::IN)], Some(&patience)) == Ok(1) {
            length += rustix::io::read(&self.ours, &mut bytes[length..]).unwrap();
        }
        assert_eq!(&bytes[..length], expected);
    }
}
