//! The words of `--workers`.

use std::net::Ipv6Addr;

use ferry_pods::Service;
use ferry_proto::DEFAULT_PORT;
use ferry_reapi::Url;

const MOST_EMBEDDED: u32 = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// Every address of the name, and every worker behind each.
    Host { name: String, port: u16 },
    /// `[user@]host[:port]`, where a worker is started for the length of the build.
    Ssh(String),
    /// The ready pods of a Kubernetes Service, reached through the API server.
    Kubernetes(Service),
    /// One of `of` processes on this machine, counted from 1.
    Embedded { number: u32, of: u32 },
    /// A server of the Remote Execution API.
    Farm(Url),
}

impl Address {
    /// `place` is how an error names the option, the variable or the key that held the list.
    pub fn parse_list(list: &str, place: &str) -> Result<Vec<Self>, String> {
        let mut addresses = Vec::new();
        for word in list.split(',').map(str::trim).filter(|word| !word.is_empty()) {
            let bad = |why: &str| format!("{place}: `{word}` {why}");
            if let Some(url) = Url::parse(word) {
                addresses.push(Self::Farm(url.map_err(|why| format!("{place}: {why}"))?));
            } else if let Some(service) = Service::parse(word) {
                addresses.push(Self::Kubernetes(service.map_err(bad)?));
            } else if let Some(count) = word.strip_prefix("embedded:").or((word == "embedded").then_some(""))
            {
                let of = count.parse().ok().filter(|count| (1..=MOST_EMBEDDED).contains(count));
                let of = of.ok_or_else(|| {
                    bad(&format!("needs a count from 1 to {MOST_EMBEDDED}, as in embedded:2"))
                })?;
                addresses.extend((1..=of).map(|number| Self::Embedded { number, of }));
            } else if let Some(count) = misspelt_embedded(word) {
                return Err(bad(&format!("is hardly a host; did you mean embedded:{count}?")));
            } else if let Some(login) = word.strip_prefix("ssh://").map(|login| login.trim_end_matches('/')) {
                let sound = !login.is_empty() && !login.starts_with('-') && !login.contains(['/', ' ']);
                addresses.push(
                    sound
                        .then(|| Self::Ssh(login.to_owned()))
                        .ok_or_else(|| bad("is not ssh://[user@]host[:port]"))?,
                );
            } else {
                addresses.push(
                    host(word).ok_or_else(|| {
                        bad("is not host[:port], ssh://host, k8s://namespace/service, reapi://host:port or embedded:N")
                    })?,
                );
            }
        }
        if addresses.is_empty() {
            Err(format!("{place} names no worker; give host[:port], ssh://host or embedded:N"))
        } else {
            Ok(addresses)
        }
    }
}

/// `embeded:2` would pass for a host and its port.
fn misspelt_embedded(word: &str) -> Option<u32> {
    let (name, count) = word.split_once(':')?;
    count
        .parse()
        .ok()
        .filter(|&count| count <= MOST_EMBEDDED && name.starts_with("em") && name.ends_with("ded"))
}

fn host(word: &str) -> Option<Address> {
    let (name, port) = match word.rsplit_once(':') {
        Some((name, port)) if word.parse::<Ipv6Addr>().is_err() && !word.ends_with(']') => {
            (name, port.parse().ok()?)
        }
        _ => (word, DEFAULT_PORT),
    };
    let name = name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name);
    let plain =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (port != 0 && (plain || name.parse::<Ipv6Addr>().is_ok()))
        .then(|| Address::Host { name: name.to_owned(), port })
}

impl std::fmt::Display for Address {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Host { name, port } if name.contains(':') => write!(out, "[{name}]:{port}"),
            Self::Host { name, port } => write!(out, "{name}:{port}"),
            Self::Ssh(login) => write!(out, "ssh://{login}"),
            Self::Kubernetes(service) => service.fmt(out),
            Self::Farm(url) => url.fmt(out),
            Self::Embedded { number, .. } => write!(out, "embedded-{number}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        let addresses =
            Address::parse_list("a, b:1,::1,[::2]:3,[::4],ssh://me@c:22,embedded:2,", "").unwrap();
        let names: Vec<String> = addresses.iter().map(Address::to_string).collect();
        assert_eq!(
            names,
            [
                "a:7477",
                "b:1",
                "[::1]:7477",
                "[::2]:3",
                "[::4]:7477",
                "ssh://me@c:22",
                "embedded-1",
                "embedded-2"
            ]
        );
    }

    #[test]
    fn a_bad_word_is_named() {
        for word in [
            "a:b",
            "a:0",
            "a:70000",
            "http://a",
            "embedded:0",
            "embedded:x",
            "ssh://",
            "k8s://ferry",
            "ssh://-oProxyCommand=x",
            ":1",
        ] {
            assert!(Address::parse_list(word, "").unwrap_err().contains(word), "{word}");
        }
    }
}
