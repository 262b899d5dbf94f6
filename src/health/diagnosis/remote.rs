//! The advice for a line on the network, where it differs from that for a serial port.

use super::kind::Kind;
use crate::config::{Line, Protocol};

/// `is_far_gateway_heard` says that a gateway behind the line has lately answered for a slave.
pub fn advice(kind: Kind, line: &Line, is_far_gateway_heard: bool) -> Option<String> {
    let (remote, serial) = (line.port.remote()?, line.defaults.serial);
    let is_server = remote.protocol == Protocol::RtuOverTcp;
    Some(match kind {
        Kind::PortDown => "The gateway keeps trying. Check the network, that the device is on and is set to be a TCP server \
                           on this port, and that no other client holds its only connection."
            .into(),
        Kind::NobodyAnswers | Kind::SlaveSilent if is_far_gateway_heard => format!(
            "The network is fine, and the gateway at {remote} says that it gets no answer. Check the unit, the slave's \
             power, and that gateway's serial settings."
        ),
        Kind::NobodyAnswers if is_server => format!(
            "The network carries the connection. Check that the server's mode is transparent, at {serial}, and the slaves' \
             power and addresses. If its mode is Modbus TCP, set port = \"modbus-tcp://{remote}\"."
        ),
        Kind::NobodyAnswers => format!(
            "The network carries the connection. Check the unit: many devices answer only to 0, 1 or 255. Some need a \
             `connect_delay`. If it is a serial server in transparent mode, set port = \"rtu-over-tcp://{remote}\"."
        ),
        Kind::SlaveSilent => format!(
            "Other units answer through {remote}, so the network is fine. Check this one's address, power and settings. \
             `rtugate scan` shows which addresses answer."
        ),
        Kind::SlaveMisses => "It likely ignores certain requests or needs a `gap` between them, or the network loses packets, \
                              as Wi-Fi does. See which requests fail with `rtugate trace --errors`."
            .into(),
        Kind::SlaveDamaged | Kind::LineDamaged if is_server => format!(
            "The network does not damage bytes. Compare the server's serial settings with {serial} and with the slaves', \
             turn its heartbeat and registration packets off, and then look at the bus behind it."
        ),
        Kind::SlaveDamaged | Kind::LineDamaged => {
            "The network does not damage bytes, so the device mixes its replies up. It may need a `gap` between requests. \
             `rtugate trace --errors` shows what it sends."
                .into()
        }
        Kind::Noise => "Likely heartbeat or registration packets, or a mode that serves several clients over the network. Turn \
                        those off on the device. `rtugate trace --errors` shows the bytes."
            .into(),
        Kind::OtherMaster => "Likely another client of the server on the network, or another master on its bus. A line takes \
                              one master: let the other poll through this gateway."
            .into(),
        Kind::Echo => "The serial server likely sends requests back. Turn that off in its settings, or set echo = true on \
                       the line. Until then, an echo can pass for the reply to a first write."
            .into(),
        _ => return None,
    })
}
