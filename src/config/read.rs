//! Reads the file as a whole, with its HTTP table and its access rules.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net};
use toml::de::DeValue;

use super::read_line;
use super::read_listener::{free_address, in_the_way, listeners};
use super::{AccessRules, Config, Http, Listener, Networks, Overrides, Permission};
use crate::document::value::{self, choice, list, parsed};
use crate::document::{Document, Error, Result, Section};

impl Config {
    /// `folder` is where the paths of profiles count from.
    pub fn parse(file_name: &str, text: &str, folder: &Path, overrides: &Overrides) -> Result<Self> {
        let document = Document::parse(file_name, text)?;
        let root = document.root(&["listener", "http", "line", "slave", "access"])?;
        let (lines, listed) = read_line::lines(&root, folder, overrides)?;
        let listeners = listeners(&root, &lines, &listed, overrides)?;
        let http = http(&root, &listeners, overrides)?;
        let masters = listeners.iter().filter_map(|it| Some((it.address.clone(), it.master.as_ref()?.allow))).collect();
        let mut access = AccessRules { networks: Vec::new(), masters };
        for rule in root.sections("access", &["from", "allow"])? {
            access
                .networks
                .push((rule.required("from", networks)?, rule.required("allow", choice(&Permission::NAMES))?));
        }
        let lines = lines.into_iter().map(Arc::new).collect();
        Ok(Self { listeners, http, lines, access: Arc::new(access) })
    }
}

fn http(root: &Section<'_>, listeners: &[Listener], given: &Overrides) -> Result<Option<Http>> {
    let loopback = Networks(vec![IpAddr::from(Ipv4Addr::LOCALHOST).into(), IpAddr::from(Ipv6Addr::LOCALHOST).into()]);
    let Some(section) = root.section("http", &["address", "trace_from"])? else {
        if let Some(address) = given.http.filter(|http| in_the_way(*http, listeners).is_some()) {
            return Err(Error(format!("--http or RTUGATE_HTTP gives {address}, and a listener has this port")));
        }
        return Ok(given.http.map(|address| Http { address, trace_from: loopback }));
    };
    let maybe_nobody = |value: &DeValue<'_>| match value.as_array() {
        Some(items) if items.is_empty() => Ok(Networks(Vec::new())),
        _ => networks(value),
    };
    let trace_from = section.optional("trace_from", maybe_nobody)?.unwrap_or(loopback);
    Ok(Some(Http { address: free_address(&section, given.http, listeners)?, trace_from }))
}

fn networks(value: &DeValue<'_>) -> value::Read<Networks> {
    list(parsed(parse_network))(value).map(Networks)
}

fn parse_network(text: &str) -> value::Read<IpNet> {
    let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network = network.map_err(|_| "expected an address or a network, such as \"192.0.2.7\" or \"192.0.2.0/24\"")?;
    if network != network.trunc() {
        return Err(format!("write \"{}\" for the network, or \"{}\" for the host", network.trunc(), network.addr()));
    }
    // Clients are compared in their IPv4 form, so a rule in the mapped form would never match.
    let unmapped = match (network.addr().to_canonical(), network) {
        (IpAddr::V4(address), IpNet::V6(mapped)) => Ipv4Net::new(address, mapped.prefix_len().saturating_sub(96)).ok(),
        _ => None,
    };
    Ok(unmapped.map_or(network, IpNet::V4))
}
