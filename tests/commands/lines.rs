use crate::support::line::Line;
use crate::support::port::Port;
use crate::support::remote::Remote;
use crate::support::slaves::healthy;
use crate::{fail, json, succeed};

#[test]
fn read_write_and_scan_take_a_port_on_the_network() {
    let line = Line::new(115_200, healthy);
    let (server, device) = (Remote::serial_server(&line), Remote::device(Port::reserve(), healthy));
    for port in [format!("{} --baud 115200", server.url), format!("{} --connect-delay 10ms", device.url)] {
        assert!(succeed(&format!("read --port {port} --timeout 5s --unit 2 7")).contains("519"));
        succeed(&format!("write --port {port} --timeout 5s --unit 2 7 1"));
        assert_eq!(json(&format!("scan --port {port} --timeout 5s --units 3"))[0]["unit"], 3);
    }
}

#[test]
fn flags_that_make_no_sense_for_the_port_are_refused_and_a_host_that_is_off_is_named() {
    let closed = Port::reserve();
    let port = format!("--port modbus-tcp://{}", closed.address());
    fail(&format!("read {port} --unit 0 0"), "it refuses; check the TCP port");
    fail(&format!("read {port} --baud 9600 --unit 1 0"), "--baud: has no meaning on a modbus-tcp line");
    fail(&format!("scan {port} --search"), "--search needs a serial port");
    fail(&format!("check {port} --framing ascii"), "--framing: has no meaning");
    fail("check --port /dev/null --format 7E1", "--format: RTU needs 8 data bits");
    fail("read --port 192.0.2.30:502 --unit 1 0", "put modbus-tcp:// or rtu-over-tcp:// before");
}
