//! A timer that is exact to microseconds. Tokio's own fires up to 2 ms late, which is more than the whole silence.

use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use tokio::io::unix::AsyncFd;

pub struct Timer {
    timerfd: AsyncFd<OwnedFd>,
    armed_for: Option<Instant>,
}

impl Timer {
    pub fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timerfd = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        Ok(Self { timerfd: super::sys::register(timerfd)?, armed_for: None })
    }

    /// Returns at `deadline`, or sooner where it was set for an earlier one. That saves setting it for every batch of a
    /// reply, which on a virtual machine costs more than the odd needless wake.
    pub async fn wait(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let Some(deadline) = deadline else { return std::future::pending().await };
        let now = Instant::now();
        if self.armed_for.is_none_or(|armed| armed > deadline || armed <= now) {
            // Zero would disarm it.
            let left = deadline.duration_since(now).max(Duration::from_nanos(1));
            let it_value = Timespec::try_from(left).map_err(io::Error::other)?;
            let setting = Itimerspec { it_interval: Timespec::default(), it_value };
            rustix::time::timerfd_settime(self.timerfd.get_ref(), TimerfdTimerFlags::empty(), &setting)?;
            self.armed_for = Some(deadline);
        }
        // Each expiry is an edge for epoll, and setting the timer resets its count, so it need never be read.
        poll_fn(|context| self.timerfd.poll_read_ready(context).map_ok(|mut expired| expired.clear_ready())).await
    }
}
