//! What the operator lets connectors reach, and what every client of an outside service needs.
//! No message made here has a secret in it.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tidemill_common::{Error, Kind, OptionSource, Options, Result};
use tidemill_formats::CustomFormats;
use tidemill_storage::network::with_causes;
use url::Url;

use crate::secrets::Secret;
use crate::{AllowedHosts, AllowedPaths, AllowedSecrets};

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// The cryptography of our TLS. It is always named, as `object_store` or a program that embeds us may bring another.
pub fn crypto_provider() -> CryptoProvider {
    rustls::crypto::aws_lc_rs::default_provider()
}

/// The paths, hosts, secrets and custom formats that connectors may use.
#[derive(Clone)]
pub struct Access {
    pub paths: Arc<AllowedPaths>,
    pub hosts: AllowedHosts,
    /// Where a source may listen, besides loopback.
    pub listening: AllowedHosts,
    pub secrets: Arc<AllowedSecrets>,
    pub formats: CustomFormats,
}

/// A URL whose host is allowed, with the addresses that it may be reached at.
pub(crate) struct Endpoint {
    pub url: Url,
    pub addresses: Vec<SocketAddr>,
    /// How messages name it, as the URL itself may be a secret.
    pub label: String,
}

impl Access {
    /// The value of an option, which may have to be fetched from the environment or a file.
    pub(crate) fn reveal(&self, options: &Options, name: &str) -> Result<Option<String>> {
        let value = Secret::of(options, name).map(|secret| self.secrets.reveal(&secret));
        value.transpose().map_err(|error| options.blame(name, error))
    }

    /// Checks a file that a client library will read, which may be kept with the secrets.
    pub(crate) fn check_credential(&self, path: &str) -> Result<PathBuf> {
        self.secrets.allowed_file(path).map_or_else(|| self.paths.check(path), Ok)
    }

    /// The URL in the option `name`. `schemes` are those that it may have, each with its usual port.
    pub(crate) fn endpoint(&self, options: &Options, name: &str, schemes: &[(&str, u16)]) -> Result<Endpoint> {
        let url = Url::parse(&self.reveal(options, name)?.unwrap_or_default()).ok();
        let place = url.as_ref().and_then(|url| {
            let (_, usual) = schemes.iter().find(|(scheme, _)| *scheme == url.scheme())?;
            Some((url.host_str()?.to_owned(), url.port().unwrap_or(*usual)))
        });
        let Some((url, (host, port))) = url.zip(place) else {
            let error = Kind::Sql.error(format!("it must be a URL such as {}://host/path", schemes[0].0));
            return Err(options.blame(name, error));
        };
        let label = match options.source_of(name) {
            OptionSource::Written => format!("{host}:{port}"),
            kept => kept.sql(options.text(name).unwrap_or_default()),
        };
        let addresses = self.hosts.resolve(host.trim_matches(['[', ']']), port);
        Ok(Endpoint { url, addresses: addresses.map_err(|error| options.blame(name, error.context(&label)))?, label })
    }

    /// Trusts the certificates in the option `ca_file`, or else the machine's.
    pub(crate) fn tls(&self, options: &Options) -> Result<rustls::ClientConfig> {
        let own = options.parse("ca_file", |path| {
            let file = CertificateDer::pem_file_iter(self.check_credential(path)?);
            let found = file.and_then(Iterator::collect::<Result<Vec<_>, _>>).ok().filter(|found| !found.is_empty());
            found.ok_or_else(|| Kind::Sql.error(format!("{path} is not a PEM file of certificates")))
        })?;
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(own.unwrap_or_else(|| rustls_native_certs::load_native_certs().certs));
        let builder = rustls::ClientConfig::builder_with_provider(crypto_provider().into());
        let builder =
            builder.with_safe_default_protocol_versions().map_err(|error| Kind::Internal.error(error.to_string()))?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }

    /// A client for the URL in the option `name`. It follows no redirect, which could lead anywhere.
    pub(crate) fn web(&self, options: &Options, name: &str, timeout: Duration) -> Result<(Endpoint, reqwest::Client)> {
        let endpoint = self.endpoint(options, name, &[("https", 443), ("http", 80)])?;
        let client = reqwest::Client::builder()
            .use_preconfigured_tls(self.tls(options)?)
            .no_proxy()
            .resolve_to_addrs(endpoint.url.host_str().unwrap_or_default(), &endpoint.addresses)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent(concat!("tidemill/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(timeout);
        let client = client.build().map_err(|error| endpoint.failed(error))?;
        Ok((endpoint, client))
    }
}

impl Endpoint {
    pub fn failed(&self, error: reqwest::Error) -> Error {
        Kind::Unavailable.error(with_causes(&error.without_url())).context(&self.label)
    }

    /// Finds out whether anything listens there, and sends nothing.
    pub fn probe(&self) -> Result<()> {
        let tried = self.addresses.iter().map(|address| TcpStream::connect_timeout(address, CONNECT_TIMEOUT));
        let mut last = String::new();
        for connection in tried {
            match connection {
                Ok(_) => return Ok(()),
                Err(error) => last = error.to_string(),
            }
        }
        Err(Kind::Unavailable.error(format!("cannot connect to {}: {last}", self.label)))
    }
}

/// Reports an unreachable target as an error in the statement, since its author must correct it and a retry would not.
pub fn as_user_error(error: Error) -> Error {
    match error.kind {
        Kind::Storage | Kind::Unavailable => Error { kind: Kind::Request, ..error },
        _ => error,
    }
}
