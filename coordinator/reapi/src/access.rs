//! What opens a server's door: an authority to trust, a certificate, and headers. Headers come only from a
//! file, so that a token is never in an argument or a variable, which jobs would inherit.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};

use crate::Url;

/// A shorter word of a header, such as `Bearer`, is no secret.
const LEAST_SECRET: usize = 7;

#[derive(Clone)]
struct Header {
    /// The only host that gets it, with or without a port.
    only: Option<String>,
    name: AsciiMetadataKey,
    value: AsciiMetadataValue,
}

#[derive(Clone, Default)]
pub struct Access {
    pub(crate) tls: Option<Arc<ClientConfig>>,
    headers: Vec<Header>,
}

impl Access {
    /// Reads what `urls` need. `tls` may hold `ca.crt`, and `tls.crt` with `tls.key`.
    pub fn load(urls: &[&Url], tls: Option<&Path>, headers: Option<&Path>) -> Result<Self, String> {
        let secure = urls.iter().any(|url| url.tls);
        let read = |file: &Path| {
            let text = std::fs::read_to_string(file).map_err(|error| error.to_string());
            let headers = text.and_then(|text| parse_headers(&text));
            headers.map_err(|why| format!("--reapi-headers {}: {why}", file.display()))
        };
        Ok(Self {
            tls: secure.then(|| tls_config(tls)).transpose()?.map(Arc::new),
            headers: headers.filter(|_| !urls.is_empty()).map(read).transpose()?.unwrap_or_default(),
        })
    }

    /// The same, with the bearer token in `file`.
    pub fn with_token(&self, file: &Path) -> Result<Self, String> {
        let refuse = |why: String| format!("--cache-token {}: {why}", file.display());
        let text = std::fs::read_to_string(file).map_err(|error| refuse(error.to_string()))?;
        let token = Some(text.trim_start_matches('\u{feff}').trim())
            .filter(|it| !it.is_empty() && !it.contains(char::is_whitespace));
        let pair = token.and_then(|token| header(&format!("authorization: Bearer {token}")));
        let (name, value) =
            pair.ok_or_else(|| refuse("it must hold one word of ASCII, the token".to_owned()))?;
        let mut access = self.clone();
        access.headers.retain(|header| header.name != name);
        access.headers.push(Header { only: None, name, value });
        Ok(access)
    }

    pub(crate) fn headers(&self, url: &Url) -> Vec<(AsciiMetadataKey, AsciiMetadataValue)> {
        let names = [url.host.clone(), url.authority()];
        let suits = |only: &String| names.iter().any(|name| name.eq_ignore_ascii_case(only));
        let headers = self.headers.iter().filter(|header| header.only.as_ref().is_none_or(suits));
        headers.map(|header| (header.name.clone(), header.value.clone())).collect()
    }

    /// A server may quote the token that it refuses.
    pub(crate) fn scrub(&self, text: &str) -> String {
        let values = self.headers.iter().filter_map(|header| header.value.to_str().ok());
        let secrets = values.flat_map(|value| {
            [value].into_iter().chain(value.split([' ', '=', ';']).filter(|word| word.len() >= LEAST_SECRET))
        });
        secrets.fold(text.to_owned(), |text, secret| text.replace(secret, "<hidden>"))
    }
}

/// An error gives a line's number, and none of its text.
fn parse_headers(text: &str) -> Result<Vec<Header>, String> {
    let mut headers = Vec::new();
    let mut only = None;
    for (number, line) in (1..).zip(text.lines().map(str::trim)) {
        if let Some(host) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            only = Some(host.trim().to_owned());
        } else if !line.is_empty() && !line.starts_with('#') {
            let (name, value) = header(line).ok_or_else(|| format!("line {number} is not `name: value`"))?;
            headers.push(Header { only: only.clone(), name, value });
        }
    }
    Ok(headers)
}

fn header(line: &str) -> Option<(AsciiMetadataKey, AsciiMetadataValue)> {
    let (name, value) = line.split_once(':').filter(|(_, value)| !value.is_empty() && value.is_ascii())?;
    let mut value: AsciiMetadataValue = value.trim().parse().ok()?;
    value.set_sensitive(true);
    Some((name.trim().to_ascii_lowercase().parse().ok()?, value))
}

fn tls_config(dir: Option<&Path>) -> Result<ClientConfig, String> {
    let [authority, certificate, key] =
        ["ca.crt", "tls.crt", "tls.key"].map(|name| Some(dir?.join(name)).filter(|file| file.exists()));
    if let (Some(dir), None, None) = (dir, &authority, &certificate) {
        return Err(format!("--reapi-tls {}: it holds neither ca.crt nor tls.crt", dir.display()));
    }
    #[allow(deprecated, reason = "ring is what ferry's own TLS uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder =
        builder.map_err(|error| error.to_string())?.with_root_certificates(roots(authority.as_deref())?);
    let mut config = match (certificate, key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(certificate), Some(file)) => {
            let key =
                PrivateKeyDer::from_pem_file(&file).map_err(|_| unusable(&file, "it holds no PEM key"))?;
            builder
                .with_client_auth_cert(certificates(&certificate)?, key)
                .map_err(|why| unusable(&file, why))?
        }
        (Some(file), None) | (None, Some(file)) => {
            return Err(unusable(&file, "tls.crt and tls.key go together"));
        }
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

fn roots(authority: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match authority {
        Some(file) => certificates(file)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    match authority {
        _ if !roots.is_empty() => Ok(roots),
        Some(file) => Err(unusable(file, "it holds no sound certificate")),
        None => Err("this system trusts no authority; give --reapi-tls DIR, with ca.crt in it".to_owned()),
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = found.map_err(|why| unusable(file, why))?;
    if found.is_empty() { Err(unusable(file, "it holds no PEM certificate")) } else { Ok(found) }
}

fn unusable(file: &Path, why: impl std::fmt::Display) -> String {
    format!("--reapi-tls: cannot use {}: {why}", file.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(text: &str) -> Access {
        Access { tls: None, headers: parse_headers(text).unwrap() }
    }

    #[test]
    fn a_header_under_a_host_goes_only_there() {
        let access = access("# all\nX-All: 1\n\n[a]\nx-a: 2\n[b:2]\nx-b: 3\n");
        let names = |word| -> Vec<String> {
            access
                .headers(&Url::parse(word).unwrap().unwrap())
                .iter()
                .map(|pair| pair.0.to_string())
                .collect()
        };
        assert_eq!(names("reapi://a:1"), ["x-all", "x-a"]);
        assert_eq!(names("reapi://b:1"), ["x-all"]);
        assert_eq!(names("reapi://b:2"), ["x-all", "x-b"]);
    }

    #[test]
    fn no_message_repeats_a_token() {
        let scrubbed =
            access("authorization: Bearer 0123456789").scrub("Bearer 0123456789: 0123456789 is old");
        assert_eq!(scrubbed, "<hidden>: <hidden> is old");
        for line in ["0123456789", "a b: 0123456789", "a-bin: 0123456789", "a:"] {
            assert_eq!(parse_headers(&format!("\n{line}")).err().unwrap(), "line 2 is not `name: value`");
        }
    }
}
