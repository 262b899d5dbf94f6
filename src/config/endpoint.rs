//! What a line's `port` names: a serial port of this machine, or a device on the network.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::document::value::{Read, parse_choice, parse_integer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    ModbusTcp,
    RtuOverTcp,
}

impl Protocol {
    pub const NAMES: [(&str, Self); 2] = [("modbus-tcp", Self::ModbusTcp), ("rtu-over-tcp", Self::RtuOverTcp)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    pub fn title(self) -> &'static str {
        ["Modbus TCP", "RTU over TCP"][self as usize]
    }

    pub fn other(self) -> Self {
        Self::NAMES[1 - self as usize].1
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Local(PathBuf),
    Remote(Remote),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Remote {
    pub protocol: Protocol,
    /// A name or an address. One of IPv6 has no brackets, and may have a zone.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn remote(&self) -> Option<&Remote> {
        if let Self::Remote(remote) = self { Some(remote) } else { None }
    }

    pub fn protocol(&self) -> Option<Protocol> {
        self.remote().map(|remote| remote.protocol)
    }

    /// Whether both lead to one device, under whatever name or protocol.
    pub fn is_same_device(&self, other: &Self) -> bool {
        let device = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        match (self, other) {
            (Self::Local(one), Self::Local(other)) => device(one) == device(other),
            (Self::Remote(one), Self::Remote(other)) => (&one.host, one.port) == (&other.host, other.port),
            _ => false,
        }
    }

    /// Why this key of a line, or the flag of that name, makes no sense here.
    pub fn refuses(&self, key: &str) -> Option<&'static str> {
        match (self.protocol(), key) {
            (None, "connect_delay") => Some("is for a line on the network, and this one is a serial port"),
            (Some(_), _) if key.starts_with("direction") => Some("is for a serial port of this machine"),
            (Some(Protocol::ModbusTcp), "baud" | "format" | "framing" | "echo") => {
                Some("has no meaning on a modbus-tcp line; a serial server that passes bytes is rtu-over-tcp://")
            }
            (Some(Protocol::ModbusTcp), "broadcast" | "broadcast_delay") => {
                Some("has no meaning on a modbus-tcp line, where unit 0 is a device like any other")
            }
            _ => None,
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Read<Self> {
        let Some((scheme, place)) = text.split_once("://") else { return Ok(Self::Local(text.into())) };
        let protocol = parse_choice(scheme, &Protocol::NAMES).map_err(|_| {
            "expected modbus-tcp:// for a Modbus TCP device or gateway, or rtu-over-tcp:// for a serial server that \
             passes bytes"
        })?;
        let place = place.strip_suffix('/').unwrap_or(place);
        let (host, port) = match place.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
            Some((host, port)) => (host, Some(port)),
            None => (place, None),
        };
        let host = parse_host(host).ok_or(
            "expected a host and a port after ://, such as 192.0.2.30:502, inverter.lan:502 or [2001:db8::30]:502",
        )?;
        let port = match (port, protocol) {
            (Some(port), _) => parse_integer(port, 1..=u16::MAX).map_err(|reason| format!("its TCP port: {reason}"))?,
            (None, Protocol::ModbusTcp) => 502,
            (None, Protocol::RtuOverTcp) => return Err("add the serial server's TCP port, as in :8899".into()),
        };
        Ok(Self::Remote(Remote { protocol, host, port }))
    }
}

fn parse_host(text: &str) -> Option<String> {
    let is_name = |name: &str| {
        (1..=253).contains(&name.len()) && name.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it))
    };
    if let Some(inner) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
        let (address, zone) = inner.split_at(inner.find('%').unwrap_or(inner.len()));
        let address: Ipv6Addr = address.parse().ok().filter(|_| zone.is_empty() || is_name(&zone[1..]))?;
        return Some(format!("{address}{zone}"));
    }
    // The system would read 192.168.001.010 as octal, and fill in the missing part of 192.168.1.
    let is_numeric = text.chars().all(|it| it.is_ascii_digit() || it == '.');
    let is_valid = if is_numeric { text.parse::<std::net::Ipv4Addr>().is_ok() } else { is_name(text) };
    is_valid.then(|| text.to_ascii_lowercase())
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(formatter, "[{host}]:{port}") } else { write!(formatter, "{host}:{port}") }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(formatter),
            Self::Remote(remote) => write!(formatter, "{}://{remote}", remote.protocol.name()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remote_is_read_as_people_write_it() {
        for (text, meant) in [
            ("Modbus-TCP://Inverter.lan/", "modbus-tcp://inverter.lan:502"),
            ("rtu-over-tcp://192.0.2.30:8899", "rtu-over-tcp://192.0.2.30:8899"),
            ("modbus-tcp://[2001:DB8:0::30]", "modbus-tcp://[2001:db8::30]:502"),
            ("modbus-tcp://[fe80::1%eth0]:1502", "modbus-tcp://[fe80::1%eth0]:1502"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), meant);
        }
        for place in ["", ":502", "a:0", "a:", "a b:1", "2001:db8::30", "192.168.001.010:1", "10.1:1", "u@h:1", "h:1/x"]
        {
            assert!(format!("modbus-tcp://{place}").parse::<Endpoint>().is_err(), "{place}");
        }
    }
}
