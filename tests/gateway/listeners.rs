//! Clients that speak RTU: over TCP, and as the master of a serial port.

use std::thread::sleep;

use crate::prelude::*;

const RTU: &str = "protocol = 'rtu-over-tcp'";

/// Slave 2 takes its time.
fn line() -> Line {
    Line::new(FAST, |frame| slow(ms(if frame.slave == 2 { 1500 } else { 0 }))(frame))
}

fn with_master(config: Config, master: &Terminal, keys: &[&str]) -> Config {
    config.table("listener", &format!("port = {:?}\nbaud = {FAST}", master.name), keys)
}

#[test]
fn rtu_over_tcp_gets_its_replies_in_order_under_the_access_rules_and_none_to_a_broadcast() {
    let (near, far) = (Line::new(FAST, slow(ms(50))), Line::new(FAST, healthy));
    let config = Config::new(&near, &[]).line("far", &far, &[]).slave(3, &["line = 'far'"]).listening(&[RTU]);
    let gateway = Gateway::start(&config.access("127.0.0.1", "write").access("127.0.0.2", "read"));
    let mut client = gateway.client();
    client.send_raw(&[rtu(0, &write(1, 1)), rtu(1, &read(0, 2)), b"??".to_vec(), rtu(3, &read(0, 1))].concat());
    client.expect_raw(&[rtu(1, &values(1, 0, 2)), rtu(3, &values(3, 0, 1))].concat());
    let mut reader = gateway.client_from(2);
    reader.send_raw(&rtu(1, &write(1, 2)));
    reader.expect_raw(&rtu(1, &exception(6, DENIED)));
    assert_eq!(near.requests(), [(0, write(1, 1)), (1, read(0, 2))]);
}

#[test]
fn an_rtu_client_that_has_timed_out_does_not_get_the_old_reply() {
    let line = line();
    let gateway = Gateway::start(&Config::new(&line, &[]).listening(&[RTU]));
    let (first, cut_write) = (rtu(2, &read(0, 2)), &rtu(2, &write_many(0, &[7; 50]))[..20]);
    let mut client = gateway.client();
    for bytes in [first.clone(), [&first[..], &[0]].concat(), [&first, cut_write].concat()] {
        client.send_raw(&bytes);
        sleep(ms(250));
    }
    client.send_raw(&rtu(2, &read(50, 2)));
    client.expect_raw(&rtu(2, &values(2, 50, 2)));
    assert!(findings(&gateway).contains("client_impatient"));
}

#[test]
fn a_modbus_tcp_client_reaches_no_slave_through_an_rtu_listener_until_a_reload_changes_the_protocol() {
    let line = line();
    let gateway = Gateway::start(&Config::new(&line, &[]).listening(&[RTU]));
    // Its first 8 bytes are a valid RTU write.
    let headers = (1..=255).map(|slave| rtu(slave, &write(0, 6)));
    let header = headers.into_iter().find(|frame| (1..=4).contains(&frame[7])).unwrap();
    for request in [mbap(1, 1, &read(0, 2)), [header, vec![0, 0, 0, 1]].concat()] {
        let mut client = gateway.client();
        client.send_raw(&request);
        client.assert_closed();
    }
    gateway.wait_for_metric("rtugate_findings kind=client_sends_tcp", 1.0);
    let mut idle = gateway.client();
    gateway.wait_for_metric("rtugate_connections", 1.0);
    gateway.reload(&gateway.config.clone().listening(&[]));
    idle.assert_closed();
    gateway.client().assert_served();
    assert_eq!((line.requests().len(), findings(&gateway)), (1, "[]".into()));
}

#[test]
fn a_serial_master_hears_nothing_of_other_units_silent_slaves_and_old_requests() {
    let (line, master) = (line(), Terminal::open());
    let config = Config::new(&line, &[]).slave(ABSENT, &["timeout = '20ms'", "retries = 0"]);
    let gateway = Gateway::start(&with_master(config, &master, &["units = [1, 2, 9]"]));
    master.send(&[rtu(3, &read(0, 2)), rtu(ABSENT, &read(0, 2))].concat());
    gateway.wait_for_metric("rtugate_requests_total result=no_reply", 1.0);
    master.send(&rtu(2, &read(0, 2)));
    eventually("the slow read is on the line", || line.frames().len() == 2);
    master.send(&rtu(1, &write(4, 5)));
    master.expect(&rtu(1, &write(4, 5)));
    assert_eq!(line.requests(), [(ABSENT, read(0, 2)), (2, read(0, 2)), (1, write(4, 5))]);
    assert_eq!(gateway.status()["clients"][0]["address"], master.name.to_str().unwrap());
}

#[test]
fn a_serial_master_has_rights_of_its_own_and_follows_a_reload() {
    let (line, master) = (line(), Terminal::open());
    let base = Config::new(&line, &[]).access("192.0.2.7", "write");
    let mut gateway = Gateway::start(&with_master(base.clone(), &master, &["units = [1]", "allow = 'read'"]));
    master.send(&rtu(1, &write(4, 5)));
    master.expect(&rtu(1, &exception(6, DENIED)));
    gateway.reload(&with_master(base.clone(), &master, &["units = [1]", "framing = 'ascii'", "echo = false"]));
    eventually("it speaks ASCII", || {
        master.send(&ascii(1, &write(4, 6)));
        sleep(ms(300));
        !line.frames().is_empty()
    });
    master.expect(&ascii(1, &write(4, 6)));
    gateway.reload(&base.clone().table("listener", "port = '/nonexistent'", &["units = [1]"]));
    gateway.wait_for_health(503);
    eventually("the finding is there", || findings(&gateway).contains("/nonexistent is not heard: cannot open"));
    gateway.reload(&base);
    gateway.wait_for_health(200);
    gateway.wait_for_metric("rtugate_connections", 0.0);
}
