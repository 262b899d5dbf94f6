//! The TCP connection to a serial server or a Modbus TCP device.

use std::io::{self, ErrorKind};
use std::net::ToSocketAddrs;
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::port::Fault;
use super::sys;
use crate::config::Remote;

/// For each of a host's addresses. It allows for one lost packet, and for the search of a neighbour to fail.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A peer that has vanished is found after 30 s of quiet and three unanswered probes.
pub const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10)).with_retries(3);

/// Small devices put off an acknowledgement for up to half of this.
const SLOWEST_ACKNOWLEDGEMENT: Duration = Duration::from_millis(500);

pub struct Connection {
    stream: TcpStream,
    name: String,
}

impl Connection {
    /// Looks the name up anew, and blocks. Needs a Tokio runtime.
    pub fn open(remote: &Remote, timeout: Duration) -> Result<Self, Fault> {
        let addresses = (remote.host.as_str(), remote.port).to_socket_addrs().map_err(|_| {
            format!("cannot find the host {}; check its spelling and the name server, or give its address", remote.host)
        })?;
        let mut result: io::Result<std::net::TcpStream> = Err(ErrorKind::HostUnreachable.into());
        for address in addresses {
            result = result.or_else(|_| std::net::TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
        }
        let stream = result.and_then(|stream| tune(stream, timeout)).map_err(|error| {
            let reason = match error.kind() {
                ErrorKind::ConnectionRefused => {
                    "it refuses; check the TCP port, and whether another client is connected"
                }
                ErrorKind::TimedOut | ErrorKind::HostUnreachable => {
                    "it does not answer; check its power and its address"
                }
                _ => &format!("{error}; check this machine's network"),
            };
            format!("cannot connect to {remote}: {reason}")
        })?;
        Ok(Self { stream, name: remote.to_string() })
    }

    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        let result = self.stream.read(buffer).await;
        self.count(result)
    }

    pub fn read_now(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        match rustix::io::read(&self.stream, buffer) {
            Err(Errno::AGAIN) => Ok(0),
            result => self.count(result.map_err(Into::into)),
        }
    }

    /// One write makes one packet, so that a serial server sends the frame in one piece.
    pub fn send(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        match SockRef::from(&self.stream).send_with_flags(bytes, libc::MSG_NOSIGNAL) {
            Ok(written) if written == bytes.len() => Ok(()),
            result => Err(self.lost(&result.err().unwrap_or_else(|| ErrorKind::TimedOut.into()))),
        }
    }

    fn count(&self, result: io::Result<usize>) -> Result<usize, Fault> {
        result
            .and_then(|count| if count == 0 { Err(ErrorKind::ConnectionReset.into()) } else { Ok(count) })
            .map_err(|error| self.lost(&error))
    }

    fn lost(&self, error: &io::Error) -> Fault {
        match error.kind() {
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                format!(
                    "{} keeps hanging up; it may have another client, dislike a request, or not wait out `connect_delay`",
                    self.name
                )
            }
            _ => format!("lost the connection to {}: {error}; check the network", self.name),
        }
    }
}

impl Drop for Connection {
    /// A request that has been given up on must not arrive once the network is back.
    fn drop(&mut self) {
        if sys::has_unsent_bytes(self.stream.as_fd()) {
            let _ = SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
        }
    }
}

fn tune(stream: std::net::TcpStream, timeout: Duration) -> io::Result<TcpStream> {
    // A connection to a closed port of this machine can come out as one to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    let socket = SockRef::from(&stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    // A request that the network has held for as long as a debt lasts is dropped with its connection. An emulator may
    // lack this setting.
    let _ = socket.set_tcp_user_timeout(Some(SLOWEST_ACKNOWLEDGEMENT.max(2 * timeout)));
    socket.set_nonblocking(true)?;
    TcpStream::from_std(stream)
}
