//! Connections to PostgreSQL: the URL, TLS, the pool, and the one that listens.

use std::error::Error as _;
use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Hook, HookError, Manager, Pool, PoolError, Runtime};
use rustls::ClientConfig;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::feed::Bell;
use crate::store::{StoreError, TIMEOUT, in_time, within};

const POOL_SIZE: usize = 8;

/// Shorter than the time after which NAT gateways silently forget a connection.
const KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Server {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Server {
    pub fn at(url: &str, tls: &ClientConfig) -> Result<Self, StoreError> {
        let mut tls = tls.clone();
        tls.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(Self {
            config: parse(url)?,
            tls: MakeRustlsConnect::new(tls),
        })
    }

    /// Waiting for a turn and connecting have a time limit each. Under one limit, the first in a
    /// long queue would never have the time left to connect.
    pub fn pool(&self) -> Result<Pool, StoreError> {
        let set_up = Hook::async_fn(|client, _| {
            Box::pin(async {
                in_time(set_up(client)).await.map_err(|error| match error {
                    StoreError::Failed(cause) => HookError::message(cause),
                    other => HookError::message(other.to_string()),
                })
            })
        });
        Pool::builder(Manager::new(self.config.clone(), self.tls.clone()))
            .max_size(POOL_SIZE)
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(TIMEOUT))
            .create_timeout(Some(self.connect_timeout()))
            .post_create(set_up)
            .build()
            .map_err(|error| StoreError::Failed(error.to_string()))
    }

    /// Rings `bell` for each notification, until the connection ends.
    pub async fn listen(self, bell: Arc<Bell>) -> Result<(), StoreError> {
        let connect = async { Ok(self.config.connect(self.tls.clone()).await?) };
        let (client, mut connection) = within(self.connect_timeout(), connect).await?;
        let subscribe = in_time(async {
            client.batch_execute("LISTEN swapgate_changes").await?;
            bell.ring();
            Ok(())
        });
        let receive = async {
            while let Some(message) = poll_fn(|cx| connection.poll_message(cx)).await {
                if let AsyncMessage::Notification(_) = message? {
                    bell.ring();
                }
            }
            Ok(())
        };
        tokio::try_join!(subscribe, receive).map(drop)
    }

    /// Long enough to try each host.
    fn connect_timeout(&self) -> Duration {
        TIMEOUT * self.config.get_hosts().len().try_into().unwrap_or(1).max(1)
    }
}

fn parse(url: &str) -> Result<Config, StoreError> {
    if url.contains("sslrootcert=") {
        let advice = "name the root certificate in `ca_file`, not in the URL's `sslrootcert`";
        return Err(StoreError::Failed(advice.into()));
    }
    // The driver knows neither word. Here `require` checks the certificate and the name, too.
    let url = url
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require");
    let mut config: Config = url.parse()?;
    // Debian's server offers a self-signed certificate, which would fail where none is needed.
    if config.get_ssl_mode() == SslMode::Prefer && stays_on_this_machine(&config) {
        config.ssl_mode(SslMode::Disable);
    }
    if config.get_hosts().len() > 1 {
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    }
    if config.get_application_name().is_none() {
        config.application_name("swapgate");
    }
    let keepalive = config.get_keepalives_idle().min(KEEPALIVE);
    let timeout = config
        .get_connect_timeout()
        .map_or(TIMEOUT, |own| TIMEOUT.min(*own));
    config.keepalives_idle(keepalive).connect_timeout(timeout);
    Ok(config)
}

fn stays_on_this_machine(config: &Config) -> bool {
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(is_local)
        && config.get_hostaddrs().iter().all(IpAddr::is_loopback)
}

async fn set_up(client: &Client) -> Result<(), StoreError> {
    // Without the time limit, statements that the gateway gave up on would pile up behind a lock.
    let settings = format!(
        "SET statement_timeout = {}; SET default_transaction_isolation = 'read committed'",
        TIMEOUT.as_millis()
    );
    client.batch_execute(&settings).await?;
    let standby = client.query_typed_one("SELECT pg_is_in_recovery()", &[]);
    if standby.await?.try_get(0)? {
        let cause = "PostgreSQL is a standby, which may lag behind a revocation; name the primary";
        return Err(StoreError::Failed(cause.into()));
    }
    Ok(())
}

/// Without the server's detail, which can quote a row.
impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Failed(match (error.as_db_error(), error.source()) {
            (Some(refusal), _) => format!("PostgreSQL: {}", refusal.message()),
            (None, Some(cause)) => format!("PostgreSQL: {error}: {cause}"),
            (None, None) => format!("PostgreSQL: {error}"),
        })
    }
}

impl From<PoolError> for StoreError {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            PoolError::PostCreateHook(cause) => Self::Failed(cause.to_string()),
            PoolError::Timeout(_) => Self::Failed("PostgreSQL: no connection in time".into()),
            other => Self::Failed(format!("PostgreSQL: {other}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_skipped_only_on_this_machine_or_by_request() {
        for (url, mode) in [
            ("postgres://db.example/a", SslMode::Prefer),
            ("postgres://localhost,db.example/a", SslMode::Prefer),
            ("postgres://localhost/a?hostaddr=192.0.2.1", SslMode::Prefer),
            ("postgres://db.example/a?sslmode=disable", SslMode::Disable),
            ("postgres://[::1]:5433/a", SslMode::Disable),
            ("postgres:///a?host=/run/postgresql", SslMode::Disable),
            ("postgres://localhost/a?sslmode=require", SslMode::Require),
            (
                "postgres://db.example/a?sslmode=verify-ca",
                SslMode::Require,
            ),
            (
                "postgres://db.example/a?sslmode=verify-full",
                SslMode::Require,
            ),
        ] {
            assert_eq!(parse(url).unwrap().get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (query, cause) in [("sslrootcert=ca.pem", "ca_file"), ("colour=red", "colour")] {
            let url = format!("postgres://ann:hunter2@db.example/a?{query}");
            let error = parse(&url).unwrap_err().to_string();
            assert!(
                error.contains(cause) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
