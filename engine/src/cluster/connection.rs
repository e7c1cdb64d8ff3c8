//! A connection to a scheduler.

use std::fmt::Display;
use std::time::Duration;

use ballista_core::serde::protobuf::GetJobStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use tonic::transport::{Channel, Endpoint};

use super::{Address, MAX_MESSAGE_BYTES};
use crate::error::{Failure, Outcome};
use crate::{Error, ErrorKind};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// A scheduler that answers no ping for this long is taken for dead.
const PING_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) type Client = SchedulerGrpcClient<Channel>;

pub(super) fn broken(what: impl Display, cause: impl Display) -> Failure {
    Error::foreign(ErrorKind::Cluster, format!("{what}: {cause}")).into()
}

/// A connection to something that has answered as a scheduler.
pub(super) async fn connect(address: &Address) -> Outcome<Client> {
    let connect = async {
        let endpoint = Endpoint::from_shared(format!("http://{}:{}", address.host, address.port))?;
        let endpoint =
            endpoint.http2_keep_alive_interval(CONNECT_TIMEOUT).keep_alive_timeout(PING_TIMEOUT);
        let mut client = Client::new(endpoint.connect().await?);
        client.get_job_status(GetJobStatusParams::default()).await?;
        Ok::<_, Box<dyn std::error::Error + Send + Sync>>(client)
    };
    let cause = match tokio::time::timeout(CONNECT_TIMEOUT, connect).await {
        Ok(Ok(client)) => {
            return Ok(client
                .max_encoding_message_size(MAX_MESSAGE_BYTES)
                .max_decoding_message_size(MAX_MESSAGE_BYTES));
        }
        Ok(Err(error)) => {
            let causes = std::iter::successors(Some(&*error as &dyn std::error::Error), |error| {
                error.source()
            });
            causes.last().map(ToString::to_string).unwrap_or_default()
        }
        Err(_) => format!("no answer in {} s", CONNECT_TIMEOUT.as_secs()),
    };
    Err(broken(format!("cannot reach the scheduler at {address}"), cause))
}
