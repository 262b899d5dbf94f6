//! Lines on the network, and ASCII.

use std::net::TcpStream;
use std::time::Instant;

use crate::prelude::*;

#[test]
fn a_serial_server_is_connected_again_at_once_and_no_request_is_lost() {
    let line = Line::new(FAST, healthy);
    let server = Remote::serial_server(&line);
    let gateway = Gateway::start(&Config::on(&server.url, &["baud = 115200"]));
    let mut client = gateway.client();
    for connections in 2..8 {
        client.assert_served();
        server.hang_up();
        eventually("it has connected again", || server.connections() == connections);
    }
    assert_eq!((line.requests().len(), findings(&gateway)), (6, "[]".into()));
    assert_eq!(gateway.metrics().sum("rtugate_requests_total result=no_port"), 0.0);
}

#[test]
fn a_device_that_is_off_gives_0x0a_and_is_served_by_its_name_once_it_is_on() {
    let port = Port::reserve();
    let config = Config::on(&format!("modbus-tcp://localhost:{}", port.address().port()), &[]);
    let mut gateway = Gateway::spawn(&config, config.text().as_bytes(), |_| {});
    gateway.wait_for_health(503);
    assert_eq!(gateway.client().ask(1, &read(0, 2)), exception(3, NO_PATH));
    eventually("the finding is there", || findings(&gateway).contains("it refuses; check the TCP port"));
    assert_no_spin(&gateway);
    let device = Remote::device(port, |frame| vec![frame.reply(&values(frame.slave, 0, 2))]);
    gateway.wait_for_health(200);
    assert_eq!([0, 255].map(|unit| gateway.client().ask(unit, &read(0, 2))), [0, 255].map(|unit| values(unit, 0, 2)));
    let status = &gateway.status()["lines"][0];
    assert_eq!((&status["framing"], &status["baud"], device.connections()), (&"tcp".into(), &0.into(), 1));
}

#[test]
fn a_host_that_never_answers_holds_up_no_request_and_no_stop() {
    // Once its queue is full, a socket ignores those who connect.
    let host = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    host.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    host.listen(0).unwrap();
    let address = host.local_addr().unwrap().as_socket().unwrap();
    let _queue: Vec<_> = std::iter::from_fn(|| TcpStream::connect_timeout(&address, ms(200)).ok()).collect();
    let config = Config::on(&format!("modbus-tcp://{address}"), &[]);
    let mut gateway = Gateway::spawn(&config, config.text().as_bytes(), |_| {});
    gateway.wait_for_health(503);
    let (mut client, start) = (gateway.client(), Instant::now());
    (0..20).for_each(|_| assert_eq!(client.ask(1, &read(0, 2)), exception(3, NO_PATH)));
    gateway.stop();
    assert!(start.elapsed() < ms(2500), "{:?}", start.elapsed());
}

#[test]
fn a_device_that_hangs_up_on_rtu_frames_gets_the_other_scheme_named_and_a_reload_mends_that() {
    let device = Remote::device(Port::reserve(), healthy);
    let gateway = Gateway::start(&Config::without_lines().table(
        "line",
        "timeout = '50ms'",
        &[&format!("port = '{}'", device.url.replace("modbus-tcp", "rtu-over-tcp"))],
    ));
    let mut client = gateway.client();
    eventually("the finding is there", || {
        assert_eq!(client.ask(1, &read(7, 2))[0], 0x83);
        findings(&gateway).contains(&format!("Set port = \\\"{}", device.url))
    });
    gateway.reload(&gateway.config.cleared().table("line", &format!("port = '{}'", device.url), &[]));
    eventually("it is served", || client.ask(1, &read(0, 2)) == values(1, 0, 2));
    assert_eq!(findings(&gateway), "[]");
}

#[test]
fn an_ascii_line_has_7_bits_and_its_trace_shows_no_crc() {
    let port = Terminal::open();
    let gateway = Gateway::start(&Config::on(port.name.to_str().unwrap(), &["framing = 'ascii'", "format = '7E1'"]));
    let mut client = gateway.client();
    client.send(1, &read(0x6B, 1));
    port.expect(b":0103006B000190\r\n");
    port.send(&ascii(1, &registers(&[0x1234])));
    assert_eq!(client.receive().unwrap().pdu, registers(&[0x1234]));
    eventually("it is traced", || gateway.get("/api/trace").body.contains(r#""bytes":"01 03 02 12 34""#));
}
