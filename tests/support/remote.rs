//! What a line can be on the network. Each takes one connection at a time, as small devices do.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags};

use super::line::{Frame, Line, Part};
use super::modbus::{mbap, word};
use super::port::Port;

pub struct Remote {
    pub url: String,
    pub port: Port,
    listener: TcpListener,
    current: Arc<Mutex<Option<TcpStream>>>,
    connections: Arc<AtomicUsize>,
    thread: Option<JoinHandle<()>>,
}

impl Remote {
    /// A serial server that passes bytes to and from `line`.
    pub fn serial_server(line: &Line) -> Self {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let mut wire = File::from(rustix::fs::open(line.path(), flags, Mode::empty()).unwrap());
        Self::start("rtu-over-tcp", Port::reserve(), move |stream| {
            let mut ends = [PollFd::new(&*stream, PollFlags::IN), PollFd::new(&wire, PollFlags::IN)];
            poll(&mut ends, None)?;
            if ends[0].revents().is_empty() { pass(&mut wire, stream) } else { pass(stream, &mut wire) }
        })
    }

    /// A Modbus TCP device with these `slaves`, which take no time.
    pub fn device(port: Port, mut slaves: impl FnMut(&Frame) -> Vec<Part> + Send + 'static) -> Self {
        Self::start("modbus-tcp", port, move |stream| {
            let mut bytes = [0; 260];
            let length = stream.read(&mut bytes)?;
            if length < 8 || word(&bytes, 2) != 0 || usize::from(word(&bytes, 4)) + 6 != length {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let frame =
                Frame { slave: bytes[6], pdu: bytes[7..length].to_vec(), at: Instant::now(), silence: Duration::ZERO };
            slaves(&frame).iter().try_for_each(|Part { bytes: reply, .. }| {
                stream.write_all(&mbap(word(&bytes, 0), reply[0], &reply[1..reply.len() - 2]))
            })
        })
    }

    /// It hangs up where a `step` fails.
    fn start(
        scheme: &str,
        port: Port,
        mut step: impl FnMut(&mut TcpStream) -> io::Result<()> + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind(port.address()).unwrap();
        let (current, connections): (Arc<Mutex<_>>, Arc<AtomicUsize>) = Default::default();
        let theirs = (listener.try_clone().unwrap(), current.clone(), connections.clone());
        let thread = thread::spawn(move || {
            let (listener, current, connections) = theirs;
            while let Ok((mut stream, _)) = listener.accept() {
                stream.set_nodelay(true).unwrap();
                *current.lock() = stream.try_clone().ok();
                connections.fetch_add(1, Ordering::Relaxed);
                while step(&mut stream).is_ok() {}
                *current.lock() = None;
            }
        });
        Self {
            url: format!("{scheme}://{}", port.address()),
            port,
            listener,
            current,
            connections,
            thread: Some(thread),
        }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    pub fn hang_up(&self) {
        let _ = self.current.lock().as_ref().map(|stream| stream.shutdown(Shutdown::Both));
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
        let thread = self.thread.take().unwrap();
        while !thread.is_finished() {
            self.hang_up();
            thread::yield_now();
        }
    }
}

fn pass(from: &mut impl Read, to: &mut impl Write) -> io::Result<()> {
    let mut bytes = [0; 512];
    match from.read(&mut bytes)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        length => to.write_all(&bytes[..length]),
    }
}
