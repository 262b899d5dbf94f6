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
            "The network is fine, so the mode may be wrong: if the device speaks Modbus TCP, set port = \
             \"modbus-tcp://{remote}\". If it is transparent, compare its settings with {serial}, and check the slaves' \
             power and addresses."
        ),
        Kind::NobodyAnswers => format!(
            "The network is fine, so the mode may be wrong: if it is a serial server in transparent mode, set port = \
             \"rtu-over-tcp://{remote}\". Otherwise check the unit, since many devices answer only to 0, 1 or 255, and try \
             a `connect_delay`."
        ),
        Kind::SlaveSilent => format!(
            "Other units answer through {remote}, so the network is fine. Check this one's address, power and settings. \
             `rtugate scan` shows which addresses answer."
        ),
        Kind::SlaveMisses => "It likely ignores certain requests, hangs up on them or needs a `gap` between them, or the \
                              network loses packets, as Wi-Fi does. See which requests fail with `rtugate trace --errors`."
            .into(),
        Kind::SlaveDamaged | Kind::LineDamaged if is_server => format!(
            "The network does not damage bytes. Compare the server's serial settings with {serial} and with the slaves', \
             turn its heartbeat and registration packets off, and then look at the bus behind it."
        ),
        Kind::SlaveDamaged | Kind::LineDamaged => {
            "The network does not damage bytes, so the device states wrong lengths or mixes its replies up. `rtugate trace \
             --errors` shows what it sends. A `gap` between requests can help."
                .into()
        }
        Kind::Noise if !is_server => "Likely heartbeat packets, or replies that do not repeat their request's transaction id. \
                                      `rtugate trace --errors` shows the bytes. Look for a setting of the device's."
            .into(),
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
