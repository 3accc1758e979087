//! Connects to PostgreSQL. Wherever TLS is used, the server's certificate and name are checked.

use percent_encoding::percent_decode_str;
use tidemill_common::{Error, Kind, Options, Result};
use tidemill_storage::network::with_causes;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::Access;
use crate::access::CONNECT_TIMEOUT;

/// The starts of the SQLSTATEs that a row can cause: a bad value, a broken constraint or view check, a
/// value too large for its index, and an exception from a trigger.
const ROW_FAULTS: [&str; 5] = ["22", "23", "44", "54000", "P0001"];

/// An error's detail is left out, as it quotes the table's own rows.
pub(super) fn failed(error: tokio_postgres::Error) -> Error {
    let Some(db_error) = error.as_db_error() else { return Kind::Unavailable.error(with_causes(&error)) };
    let is_row_fault = ROW_FAULTS.iter().any(|start| db_error.code().code().starts_with(start));
    if is_row_fault { Kind::Data } else { Kind::Unavailable }.error(db_error.message())
}

/// The client, and what stands for its server in messages.
pub(super) async fn connect(options: &Options, access: &Access) -> Result<(Client, String)> {
    let endpoint = access.endpoint(options, "url", &[("postgres", 5432), ("postgresql", 5432)])?;
    let url = &endpoint.url;
    let mut config = Config::new();
    let text = |escaped: &str| percent_decode_str(escaped).decode_utf8_lossy().into_owned();
    let label = format!("PostgreSQL at {}", endpoint.label);
    let is_local = endpoint.addresses.iter().all(|address| address.ip().is_loopback());
    config.ssl_mode(if is_local { SslMode::Disable } else { SslMode::Prefer }).application_name("tidemill");
    let user = text(url.username());
    config.user(if user.is_empty() { "postgres" } else { user.as_str() });
    if let Some(name) = url.path().strip_prefix('/')
        && !name.is_empty()
    {
        config.dbname(text(name));
    }
    if let Some(password) = url.password() {
        config.password(text(password));
    }
    for (name, value) in url.query_pairs() {
        match (&*name, &*value) {
            ("sslmode", "disable") => config.ssl_mode(SslMode::Disable),
            ("sslmode", "allow" | "prefer") => config.ssl_mode(SslMode::Prefer),
            ("sslmode", "require" | "verify-ca" | "verify-full") => config.ssl_mode(SslMode::Require),
            ("user", user) => config.user(user),
            ("password", password) => config.password(password),
            ("application_name", name) => config.application_name(name),
            ("options", settings) => config.options(settings),
            _ => {
                let error = Kind::Sql.error("it has a parameter, or a value of sslmode, that is not known");
                return Err(options
                    .blame("url", error.hint("it may have sslmode, user, password, application_name and options")));
            }
        };
    }
    if let Some(password) = access.reveal(options, "password")? {
        config.password(password);
    }
    for address in &endpoint.addresses {
        config
            .host(url.host_str().unwrap_or_default().trim_matches(['[', ']']))
            .hostaddr(address.ip())
            .port(address.port());
    }
    let tls = MakeRustlsConnect::new(access.tls(options)?);
    let (client, connection) = config.connect_timeout(CONNECT_TIMEOUT).connect(tls).await.map_err(|error| {
        let error = failed(error).context(&label);
        if error.message.contains("certificate") {
            error.hint("name its authority in ca_file, or end the URL with ?sslmode=disable")
        } else {
            error
        }
    })?;
    tokio::spawn(connection);
    Ok((client, label))
}
