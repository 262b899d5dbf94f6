//! Lines on the network: what the gateway adds to a device's reply, and its use of a serial server's wire.

use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::load::{Load, Poller, Scanner};
use crate::report::{Report, Summary};
use crate::subject;
use crate::support::config::Config;
use crate::support::gateway::Gateway;
use crate::support::ms;
use crate::support::port::Port;
use crate::support::process::Process;
use crate::support::remote::Remote;
use crate::wire::{self, ROUNDS, Trace};

pub fn measure(report: &mut Report) {
    device(report);
    serial_server(report);
}

fn device(report: &mut Report) {
    report.section("A read of 10 registers from a Modbus TCP device that takes no time");
    let devices = [(); 3].map(|()| Remote::device(Port::reserve(), |frame| vec![frame.reply(&subject::reply(frame))]));
    let relay = Port::reserve();
    let listen = format!("tcp-listen:{},bind=127.0.0.1,reuseaddr,nodelay", relay.address().port());
    let target = format!("tcp:{},nodelay", devices[1].port.address());
    let mut socat = Process::spawn(Command::new("socat").args(["-d", "-d", &listen, &target]));
    crate::support::eventually("socat listens", || socat.is_running() && socat.log().contains("listening"));
    let gateway = Gateway::start(&Config::on(&devices[2].url, &[]));
    let mut clients = [&devices[0].port, &relay, &gateway.config.modbus].map(Scanner::connect);
    let mut times: [Vec<Duration>; 3] = Default::default();
    for _ in 0..ROUNDS {
        for (client, times) in clients.iter_mut().zip(&mut times) {
            for _ in 0..1000 {
                let start = Instant::now();
                assert!(client.is_served(1, 0, 10));
                times.push(start.elapsed());
            }
        }
    }
    let times = times.map(|times| Summary::of(times.iter().map(|time| time.as_secs_f64() * 1e6)));
    ["direct", "socat", "rtugate"]
        .iter()
        .zip(times)
        .for_each(|(name, time)| report.figure(name, format!("µs: {time:.0}")));
    report.target("median within 200 µs of socat's", times[2].median <= times[1].median + 200.0);
}

fn serial_server(report: &mut Report) {
    for (baud, round) in [(9600, 1500), (115_200, 500)] {
        report.section(&format!("Use of the wire through a serial server at {baud} baud, 1 polling 10 registers"));
        let (mut bare, mut ours) = (Trace::default(), Trace::default());
        for _ in 0..ROUNDS {
            let line = subject::line(baud);
            let server = Remote::serial_server(&line);
            let stream = TcpStream::connect(server.port.address()).unwrap();
            stream.set_nodelay(true).unwrap();
            wire::bare_loop(stream, &line, ms(round));
            bare.add(&line);
            let gateway = Gateway::start(&Config::on(&server.url, &[&format!("baud = {baud}"), "format = '8N2'"]));
            Load::connect(&gateway.config.modbus, &[Poller::USUAL]).run(ms(round));
            ours.add(&line);
        }
        bare.report("bare loop", &bare, report);
        let ratio = ours.report("rtugate", &bare, report);
        report.target("median 0.97 of the bare loop", ratio >= 0.97);
        report.target("no frame too early", ours.too_early == 0);
    }
}
