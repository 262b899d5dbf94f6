//! Tells systemd that the daemon is ready, how it is, and that it is alive. Without systemd this does nothing.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::{NotifyState, notify};
use tracing::warn;

use crate::health::Health;
use crate::server::Server;
use crate::text::counted;

const STATUS_INTERVAL: Duration = Duration::from_secs(2);

/// Returns once every line's loop has turned.
pub async fn ping_lines(server: &Server) {
    for line in &server.routing().lines {
        line.ping().await;
    }
}

pub async fn supervise(server: Rc<Server>, health: Arc<Health>) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let watchdog = sd_notify::watchdog_enabled();
    if let Err(error) = notify(&[NotifyState::Ready, NotifyState::Status(&status(&health))]) {
        warn!("cannot tell the service manager that the gateway is ready: {error}");
    }
    loop {
        // A line that is stuck holds this up, and so systemd restarts the daemon.
        ping_lines(&server).await;
        let status = status(&health);
        let states = [NotifyState::Status(&status), NotifyState::Watchdog];
        let _ = notify(&states[..if watchdog.is_some() { 2 } else { 1 }]);
        tokio::time::sleep(watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3))).await;
    }
}

pub fn stopping() {
    let _ = notify(&[NotifyState::Stopping]);
}

fn status(health: &Health) -> String {
    let lines: Vec<bool> = health.lines.lock().iter().map(|line| line.lock().port_fault.is_none()).collect();
    let mut remarks = health.port_faults();
    let server = health.server.lock();
    let summary = format!(
        "{} of {} up, {}",
        lines.iter().filter(|is_up| **is_up).count(),
        counted(lines.len(), "line"),
        counted(server.clients.len(), "client")
    );
    remarks.extend(server.reload_error.iter().map(|fault| format!("the last reload failed: {fault}")));
    [vec![summary], remarks].concat().join("; ")
}
