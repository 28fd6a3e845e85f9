//! `reapi://host:port/instance`, and `http://host/path` for a cache.

use std::net::Ipv6Addr;

/// The API keeps these for its resource names.
const KEYWORDS: [&str; 7] =
    ["blobs", "uploads", "actions", "actionResults", "operations", "capabilities", "compressed-blobs"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// Whether it speaks only GET and PUT. `instance` is then the path.
    pub is_http: bool,
    pub tls: bool,
    pub host: String,
    pub port: u16,
    pub instance: String,
}

impl Url {
    /// None if `word` has another scheme. An error never repeats what may be a password.
    pub fn parse(word: &str) -> Option<Result<Self, String>> {
        let (scheme, rest) = word.split_once("://")?;
        let tls = match scheme {
            "reapi" => false,
            "reapis" => true,
            "grpc" | "grpcs" => {
                return Some(Err(format!("write {scheme}:// as {}://", scheme.replace("grpc", "reapi"))));
            }
            _ => return None,
        };
        if rest.contains(['@', '?']) {
            return Some(Err(format!(
                "a {scheme}:// address holds no token; give it in --reapi-headers FILE"
            )));
        }
        let (authority, instance) = rest.split_once('/').unwrap_or((rest, ""));
        let instance = instance.trim_end_matches('/').to_owned();
        if let Some(keyword) = instance.split('/').find(|segment| KEYWORDS.contains(segment)) {
            return Some(Err(format!("`{word}`: the API allows no `{keyword}` in an instance's name")));
        }
        let url = host_and_port(authority, tls.then_some(443)).map(|(host, port)| Self {
            is_http: false,
            tls,
            host,
            port,
            instance,
        });
        Some(url.ok_or_else(|| format!("`{word}` is not {scheme}://host:port[/instance]")))
    }

    /// The same, or an HTTP server's.
    pub fn of_cache(word: &str) -> Option<Result<Self, String>> {
        let Some((scheme @ ("http" | "https"), rest)) = word.split_once("://") else {
            return Self::parse(word);
        };
        if rest.contains(['@', '?']) {
            return Some(Err(format!(
                "an {scheme}:// address holds no token; give it in --cache-token FILE"
            )));
        }
        let tls = scheme == "https";
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let instance = path.trim_end_matches('/').to_owned();
        let is_plain =
            instance.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%+-./_~".contains(&byte));
        let place = host_and_port(authority, Some(if tls { 443 } else { 80 })).filter(|_| is_plain);
        let url = place.map(|(host, port)| Self { is_http: true, tls, host, port, instance });
        Some(url.ok_or_else(|| format!("`{word}` is not {scheme}://host[:port][/path]")))
    }

    /// `host:port`.
    pub fn authority(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    /// A ByteStream resource's name.
    pub(crate) fn resource(&self, rest: &str) -> String {
        if self.instance.is_empty() { rest.to_owned() } else { format!("{}/{rest}", self.instance) }
    }
}

fn host_and_port(authority: &str, usual_port: Option<u16>) -> Option<(String, u16)> {
    let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)?),
        None => (authority, usual_port?),
    };
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    let host = match host.strip_prefix('[') {
        Some(rest) => rest.strip_suffix(']').filter(|host| host.parse::<Ipv6Addr>().is_ok())?,
        None => Some(host).filter(|host| !host.is_empty() && host.bytes().all(plain))?,
    };
    Some((host.to_owned(), port))
}

impl std::fmt::Display for Url {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let secure = if self.tls { "s" } else { "" };
        let slash = if self.instance.is_empty() { "" } else { "/" };
        let scheme = if self.is_http { "http" } else { "reapi" };
        write!(out, "{scheme}{secure}://{}{slash}{}", self.authority(), self.instance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        for (word, shown) in [
            ("reapi://a:1", "reapi://a:1"),
            ("reapi://a:1/", "reapi://a:1"),
            ("reapi://[::1]:2/main/linux", "reapi://[::1]:2/main/linux"),
            ("reapis://farm.example/main", "reapis://farm.example:443/main"),
        ] {
            assert_eq!(Url::parse(word).unwrap().unwrap().to_string(), shown);
        }
        assert_eq!(Url::parse("ssh://a"), None);
    }

    #[test]
    fn a_bad_word_is_named_unless_it_holds_a_secret() {
        for word in ["reapi://a", "reapi://:1", "reapi://a:0", "reapi://::1:2", "reapi://a:1/x/blobs"] {
            assert!(Url::parse(word).unwrap().unwrap_err().contains(word), "{word}");
        }
        for word in ["reapis://me:secret@a:1", "reapis://a:1/?token=secret", "grpcs://secret@a"] {
            assert!(!Url::parse(word).unwrap().unwrap_err().contains("secret"), "{word}");
        }
    }
}
