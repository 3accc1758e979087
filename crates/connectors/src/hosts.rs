//! Where connectors may connect. A name that no rule covers is judged by the addresses that it has
//! at that moment, and only those that pass are used, so a name cannot be pointed elsewhere later.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tidemill_common::{Error, Kind, Result};

#[derive(Clone, Debug)]
enum HostPattern {
    Name(String),
    /// Names that end with this, which starts with a dot.
    Domain(String),
    Network(IpNet),
}

/// A name, `*.domain`, address or network, with or without a port.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct HostRule {
    /// As it was given.
    text: String,
    host: HostPattern,
    port: Option<u16>,
}

/// The host and port of `host:port`.
pub(crate) fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    if host.is_empty() {
        return None;
    }
    Some((host.trim_matches(['[', ']']), port.parse().ok()?))
}

fn folded(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

impl FromStr for HostRule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let network = |text: &str| text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        let (host, port) = match split_address(text) {
            Some((host, port)) if network(text).is_none() => (host, Some(port)),
            _ => (text.trim_matches(['[', ']']), None),
        };
        let is_name =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        let host = match (network(host), host.strip_prefix('*')) {
            (Some(network), _) => HostPattern::Network(network),
            (_, Some(domain)) if domain.starts_with('.') && is_name(domain) => HostPattern::Domain(folded(domain)),
            _ if is_name(host) => HostPattern::Name(folded(host)),
            _ => return Err(Kind::Request.error("write it like db.example.com, *.example.com:443 or 10.0.0.0/8")),
        };
        Ok(Self { text: text.to_owned(), host, port })
    }
}

impl From<HostRule> for String {
    fn from(rule: HostRule) -> Self {
        rule.text
    }
}

impl TryFrom<String> for HostRule {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

/// With no rules, every host is allowed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AllowedHosts(pub Vec<HostRule>);

impl AllowedHosts {
    /// The allowed addresses of `host`. An error has no part of the address in it, as that may be secret.
    pub(crate) fn resolve(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>> {
        let rules =
            || self.0.iter().filter(|rule| rule.port.is_none_or(|allowed| allowed == port)).map(|rule| &rule.host);
        let name = folded(host);
        let is_named = self.0.is_empty()
            || rules().any(|rule| match rule {
                HostPattern::Name(allowed) => *allowed == name,
                HostPattern::Domain(domain) => name.ends_with(domain) && host.parse::<IpAddr>().is_err(),
                HostPattern::Network(_) => false,
            });
        let forbidden = || {
            Kind::Forbidden.error("it is not among the allowed hosts").hint("start Tidemill with --allow-host for it")
        };
        let networks =
            || rules().filter_map(|rule| if let HostPattern::Network(network) = rule { Some(network) } else { None });
        // Even looking a name up would tell its domain's owner something.
        if !is_named && networks().next().is_none() {
            return Err(forbidden());
        }
        let found = (host, port).to_socket_addrs().map_err(|error| Kind::Unavailable.error(error.to_string()))?;
        let is_allowed =
            |address: &SocketAddr| is_named || networks().any(|network| network.contains(&address.ip().to_canonical()));
        let allowed: Vec<SocketAddr> = found.filter(is_allowed).collect();
        if allowed.is_empty() { Err(forbidden()) } else { Ok(allowed) }
    }

    /// Refuses a host that is known not to be allowed.
    pub(crate) fn check(&self, host: &str, port: u16) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        match self.resolve(host, port) {
            Err(error) if error.kind == Kind::Forbidden => Err(error),
            _ => Ok(()),
        }
    }
}
