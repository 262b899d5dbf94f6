//! Clients that frame their requests wrongly.

use crate::prelude::*;

#[test]
fn a_client_set_to_rtu_over_tcp_reaches_no_slave_and_is_named() {
    let (line, gateway) = healthy_gateway();
    // As Modbus TCP, the first is function 11 for unit 196, and the second a write to unit 12.
    for request in [read(0, 2), write_many(0, &[0x0600, 0x0100, 0x0500, 0, 0, 0]), read(40, 2)] {
        let mut client = gateway.client();
        client.send_raw(&rtu(1, &request));
        client.assert_closed();
    }
    eventually("the finding is there", || findings(&gateway).contains("RTU over TCP"));
    assert_eq!(gateway.metrics().sum("rtugate_findings kind=client_sends_rtu"), 1.0);
    assert_eq!(line.requests(), []);
}

#[test]
fn a_first_request_that_could_be_the_start_of_an_rtu_frame_is_served() {
    let (_line, gateway) = healthy_gateway();
    let mut client = gateway.client();
    client.send_raw(&mbap(0x0110, 12, &read(0, 1)));
    assert_eq!(client.receive().unwrap().pdu, values(12, 0, 1));
}

#[test]
fn a_write_whose_length_leaves_out_its_data_needs_a_lenient_listener() {
    let (line, gateway) = healthy_gateway();
    let request = write_many(8, &[0x4F4B, 0x2121]);
    let short = [&mbap(5, 1, &request[..5])[..], &request[5..]].concat();
    let mut client = gateway.client();
    client.send_raw(&short);
    assert_eq!(client.receive().unwrap().pdu, exception(16, INVALID));
    client.assert_closed();
    eventually("the finding is there", || findings(&gateway).contains("lenient = true in the [[listener]]"));
    gateway.reload(&gateway.config.clone().listening(&["lenient = true"]));
    let mut client = gateway.client();
    client.send_raw(&short);
    assert_eq!(client.receive().unwrap().pdu, request[..5]);
    assert_eq!((line.requests(), findings(&gateway)), (vec![(1, request)], "[]".into()));
}
