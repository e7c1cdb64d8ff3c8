//! From settings to a connection: the hosts in turn, each with and without TLS as `sslmode` allows.

use std::time::Duration;

use tokio::task::AbortHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::settings::{self, Settings};
use super::{Fault, in_words, tls};

const TIMEOUT: Duration = Duration::from_secs(15);

/// It ends when it is dropped, also in the middle of a query.
pub(super) struct Connection {
    pub client: Client,
    tls: MakeRustlsConnect,
    traffic: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.traffic.abort();
    }
}

/// Asks the server to stop the connection's query when it is dropped.
struct Cancelling<'a>(Option<&'a Connection>);

impl Drop for Cancelling<'_> {
    fn drop(&mut self) {
        if let Some((connection, runtime)) = self.0.zip(tokio::runtime::Handle::try_current().ok())
        {
            let (token, tls) = (connection.client.cancel_token(), connection.tls.clone());
            runtime.spawn(async move { token.cancel_query(tls).await });
        }
    }
}

impl Connection {
    /// To the first host that answers and is of the kind that `target_session_attrs` asks for.
    pub async fn open(mut all: Settings) -> Result<Self, Fault> {
        let wanted = all.remove("target_session_attrs").unwrap_or("any".into());
        let is_standby = "pg_is_in_recovery()";
        let test = match &*wanted {
            "any" => None,
            "standby" | "prefer-standby" => Some(is_standby.to_owned()),
            "primary" => Some(format!("NOT {is_standby}")),
            "read-only" => Some("current_setting('transaction_read_only') = 'on'".into()),
            "read-write" => Some("current_setting('transaction_read_only') = 'off'".into()),
            other => return Err(format!("no target_session_attrs `{other}`").into()),
        };
        let (mut fault, mut second_best) = (Fault::from("there is no host"), None);
        for host in settings::by_host(&all) {
            match (Self::to_host(host).await, &test) {
                (Ok(connection), None) => return Ok(connection),
                (Ok(connection), Some(test)) => {
                    if connection.client.query_one(&format!("SELECT {test}"), &[]).await?.get(0) {
                        return Ok(connection);
                    }
                    fault = format!("no server is {wanted}, as target_session_attrs asks").into();
                    second_best =
                        second_best.or(Some(connection).filter(|_| wanted == "prefer-standby"));
                }
                (Err(failure), _) => fault = failure,
            }
        }
        second_best.ok_or(fault)
    }

    async fn to_host(mut host: Settings) -> Result<Self, Fault> {
        let advice = settings::add_stored_password(&mut host);
        let (modes, tls) = tls::connector(&mut host)?;
        let pairs = host.iter().map(|(key, value)| {
            format!("{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"))
        });
        let mut config: Config = pairs.collect::<String>().parse()?;
        let limit = config.get_connect_timeout().copied().unwrap_or(TIMEOUT);
        let mut first_fault = None;
        for &mode in modes {
            let connected =
                tokio::time::timeout(limit, config.ssl_mode(mode).connect(tls.clone())).await;
            match connected
                .map_err(|_| format!("the connection got no answer in {} s", limit.as_secs()))?
            {
                Ok((client, traffic)) => {
                    return Ok(Self { client, tls, traffic: tokio::spawn(traffic).abort_handle() });
                }
                // A wrong password is not sent again without encryption.
                Err(error)
                    if mode == SslMode::Prefer
                        && error.code()
                            == Some(&tokio_postgres::error::SqlState::INVALID_PASSWORD) =>
                {
                    first_fault = Some(error);
                    break;
                }
                Err(error) => first_fault = first_fault.or(Some(error)),
            }
        }
        let cause = first_fault.map(|error| in_words(&error.into())).unwrap_or_default();
        Err(match cause.contains("password missing") {
            true => format!("the server asks for a password, and there is none in the address, in PGPASSWORD or in {advice}"),
            false => cause.replace("unexpected error: ", ""),
        }
        .into())
    }

    pub async fn cancelled_if_dropped<T>(&self, work: impl Future<Output = T>) -> T {
        let mut cancelling = Cancelling(Some(self));
        let outcome = work.await;
        cancelling.0 = None;
        outcome
    }
}
