//! Who a client is, and what it may do.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

/// Where a client or a listener is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    Socket(SocketAddr),
    /// A serial port, on which a master is the one client.
    Port(Arc<str>),
}

impl Address {
    /// The machine, whichever of its connections this is.
    pub fn host(&self) -> String {
        match self {
            Self::Socket(address) => address.ip().to_string(),
            Self::Port(_) => self.to_string(),
        }
    }
}

impl<T: Into<IpAddr>> From<(T, u16)> for Address {
    fn from(address: (T, u16)) -> Self {
        Self::Socket(address.into())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(address) => address.fmt(formatter),
            Self::Port(path) => crate::text::printable(path).fmt(formatter),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Networks(pub(super) Vec<IpNet>);

impl Networks {
    /// An IPv4 client on an IPv6 socket counts as the IPv4 client that it is.
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.0.iter().any(|network| network.contains(&address))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Read,
    Write,
}

impl Permission {
    pub const NAMES: [(&str, Self); 2] = [("read", Self::Read), ("write", Self::Write)];
}

#[derive(Clone, Debug, Default)]
pub struct AccessRules {
    pub(super) networks: Vec<(Networks, Permission)>,
    pub(super) masters: BTreeMap<Address, Permission>,
}

impl AccessRules {
    /// How many `[[access]]` rules there are.
    pub fn len(&self) -> usize {
        self.networks.len()
    }

    /// What a client may do. None means that it may not connect.
    pub fn permission(&self, client: &Address) -> Option<Permission> {
        let Address::Socket(client) = client else { return self.masters.get(client).copied() };
        let first_match = self.networks.iter().find(|(networks, _)| networks.contains(client.ip()));
        first_match.map(|(_, permission)| *permission).or(self.networks.is_empty().then_some(Permission::Write))
    }
}
