//! The address `k8s://NAMESPACE/SERVICE[:PORT][/POD]`.

use std::fmt;

use serde::{Deserialize, Serialize};

const SCHEME: &str = "k8s://";
const LONGEST_LABEL: usize = 63;
const LONGEST_NAME: usize = 253;

/// Its names are all safe in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Service {
    pub namespace: String,
    pub name: String,
    pub port: Option<Port>,
    /// The only one of its pods that is meant.
    pub pod: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Port {
    /// Of one of the Service's ports.
    Name(String),
    /// As the pods listen on it.
    Number(u16),
}

impl Service {
    /// None for a word with another scheme. An error is what follows the word in a message.
    pub fn parse(word: &str) -> Option<Result<Self, &'static str>> {
        let parts = Vec::from_iter(word.strip_prefix(SCHEME)?.trim_end_matches('/').split('/'));
        Some(match parts[..] {
            [namespace, service] => Self::of_parts(namespace, service, None),
            [namespace, service, pod] => Self::of_parts(namespace, service, Some(pod)),
            _ => Err("is not k8s://NAMESPACE/SERVICE[:PORT][/POD]"),
        })
    }

    fn of_parts(namespace: &str, service: &str, pod: Option<&str>) -> Result<Self, &'static str> {
        let (name, port) = match service.split_once(':') {
            Some((name, port)) => {
                (name, Some(Port::parse(port).ok_or("needs a port's name or number after the colon")?))
            }
            None => (service, None),
        };
        if !is_label(namespace) || !is_label(name) || !pod.is_none_or(is_pod_name) {
            return Err("has a name that Kubernetes would refuse; use small letters, digits and -");
        }
        Ok(Self { namespace: namespace.to_owned(), name: name.to_owned(), port, pod: pod.map(str::to_owned) })
    }

    /// Whether a list of addresses may have one of these.
    pub fn is_among(list: &str) -> bool {
        list.contains(SCHEME)
    }

    /// The address of one of its pods.
    pub fn with_pod(&self, pod: &str) -> Self {
        Self { pod: Some(pod.to_owned()), ..self.clone() }
    }
}

impl Port {
    fn parse(text: &str) -> Option<Self> {
        if text.bytes().all(|byte| byte.is_ascii_digit()) {
            text.parse().ok().filter(|&number| number != 0).map(Self::Number)
        } else {
            is_label(text).then(|| Self::Name(text.to_owned()))
        }
    }
}

/// As in RFC 1123.
fn is_label(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..=LONGEST_LABEL).contains(&text.len()) && text.bytes().all(is_allowed)
}

pub fn is_pod_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-.".contains(&byte);
    text.len() <= LONGEST_NAME && text.starts_with(char::is_alphanumeric) && text.bytes().all(is_allowed)
}

impl fmt::Display for Service {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{SCHEME}{}/{}", self.namespace, self.name)?;
        if let Some(port) = &self.port {
            write!(out, ":{port}")?;
        }
        self.pod.as_ref().map_or(Ok(()), |pod| write!(out, "/{pod}"))
    }
}

impl fmt::Display for Port {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(out),
            Self::Number(number) => number.fmt(out),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_printed_as_it_was_written() {
        for word in ["k8s://ci/ferry", "k8s://ci/ferry:grpc", "k8s://ci/ferry:7477/ferry-0", "k8s://a/b/c.d"]
        {
            assert_eq!(Service::parse(word).unwrap().unwrap().to_string(), word);
        }
        assert_eq!(Service::parse("k8s:7477"), None);
    }

    #[test]
    fn what_could_change_a_request_is_refused() {
        for rest in
            ["", "ci", "/ferry", "ci/a?b", "ci/a,b=c", "ci/a/..", "ci/a/b/c", "CI/a", "ci/a:", "ci/a:0"]
        {
            assert!(Service::parse(&format!("k8s://{rest}")).unwrap().is_err(), "{rest}");
        }
    }
}
