//! One plan as a job of Ballista's. Its own client neither cancels a job that is dropped nor
//! frees the job's files.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::extension::SessionConfigHelperExt;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobStatusParams, PartitionLocation,
    execute_query_params, execute_query_result, job_status,
};
use datafusion::arrow::array::RecordBatch;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::physical_plan::ExecutionPlan;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::codec::to_bytes;
use super::connection::{Client, broken, connect};
use super::guard::LOST_EXECUTOR;
use super::stages::{broadcasts, settings, settle};
use super::{Address, MAX_MESSAGE_BYTES, leases};
use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::runtime::{Phase, Reporter};

const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// A scheduler may take a moment to list a job that it has accepted.
const UNKNOWN: Duration = Duration::from_secs(5);
const MAX_ATTEMPTS: usize = 3;

/// A session's scheduler, and the jobs that the session has there.
#[derive(Debug, Clone)]
pub(super) struct Jobs {
    pub address: Address,
    /// Each job holds a receiver until the scheduler has heard the last of it.
    open: watch::Sender<()>,
}

impl Jobs {
    pub fn new(address: Address) -> Self {
        Self { address, open: watch::Sender::default() }
    }

    pub async fn all_closed(&self) {
        self.open.closed().await;
    }
}

/// Dropping it stops the job, and has its files removed.
struct Job {
    client: Client,
    id: String,
    has_ended: bool,
    open: watch::Receiver<()>,
}

fn lost(address: &Address, status: &tonic::Status) -> Failure {
    broken(format!("the scheduler at {address} failed"), status.message())
}

impl Job {
    async fn start(jobs: &Jobs, query: ExecuteQueryParams) -> Outcome<Self> {
        let (address, open) = (jobs.address.clone(), jobs.open.subscribe());
        // The task outlives a caller that gives up, since only the reply tells which job to cancel.
        let sent = tokio::spawn(async move { Self::send(&address, query, open).await });
        sent.await.map_err(|cause| broken("the job was not sent", cause))?
    }

    async fn send(
        address: &Address,
        query: ExecuteQueryParams,
        open: watch::Receiver<()>,
    ) -> Outcome<Self> {
        let mut request = tonic::Request::new(query);
        ballista_core::version::insert_version_header(request.metadata_mut());
        let mut client = connect(address).await?;
        let reply = client.execute_query(request).await.map_err(|status| lost(address, &status))?;
        let cause = match reply.into_inner().result {
            Some(execute_query_result::Result::Success(accepted)) => {
                return Ok(Self { client, id: accepted.job_id, has_ended: false, open });
            }
            refusal => format!("{refusal:?}"),
        };
        Err(match cause.contains("RecursionLimitReached") {
            true => broken("this cannot run on a cluster", "an expression nests too deeply"),
            false => {
                broken("the scheduler cannot take the plan; is it this version of shapql's?", cause)
            }
        })
    }

    /// Where the result is, unless the job must be sent again.
    async fn finish(
        &mut self,
        address: &Address,
        progress: &Reporter,
    ) -> Outcome<Option<Vec<PartitionLocation>>> {
        let mut pause = Duration::from_millis(2);
        let (mut renewal, mut known) = (Instant::now(), Instant::now());
        let outcome = loop {
            if renewal <= Instant::now() {
                renewal = Instant::now() + leases::RENEWAL;
                if leases::renew(&mut self.client, &self.id).await {
                    progress.enter(Phase::Waiting);
                }
            }
            let reply = self.client.get_job_status(GetJobStatusParams { job_id: self.id.clone() });
            let reply = reply.await.map_err(|status| lost(address, &status))?;
            match reply.into_inner().status.and_then(|job| job.status) {
                Some(job_status::Status::Successful(done)) => {
                    break Ok(Some(done.partition_location));
                }
                // It stays with the scheduler until it is cancelled.
                Some(job_status::Status::Failed(failed)) if failed.error == LOST_EXECUTOR => {
                    return Ok(None);
                }
                Some(job_status::Status::Failed(failed)) => {
                    break Err(broken("the cluster's job failed", failed.error));
                }
                Some(_) => known = Instant::now(),
                None if known.elapsed() > UNKNOWN => {
                    break Err(broken(
                        format!("the scheduler at {address} has lost the job"),
                        "it may have restarted",
                    ));
                }
                None => {}
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause + pause / 16);
        };
        self.has_ended = true;
        outcome
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let (mut client, job_id, has_ended, open) =
            (self.client.clone(), self.id.clone(), self.has_ended, self.open.clone());
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        // If this gets lost, the scheduler removes the files some minutes after the job's end.
        runtime.spawn(async move {
            match has_ended {
                true => drop(
                    client
                        .clean_job_data(CleanJobDataParams { job_id, ..Default::default() })
                        .await,
                ),
                false => drop(client.cancel_job(CancelJobParams { job_id }).await),
            }
            drop(open);
        });
    }
}

/// Runs a portable plan to its end, and then streams its partitions in order.
pub(super) async fn submit(
    jobs: &Jobs,
    state: &SessionState,
    plan: Arc<dyn ExecutionPlan>,
) -> Outcome<impl Stream<Item = Outcome<RecordBatch>> + use<>> {
    let config = settings(state.config(), broadcasts(&plan, state.config())?);
    let bytes = to_bytes(settle(plan, &config)?)?;
    if bytes.len() > MAX_MESSAGE_BYTES / 2 {
        return fail(
            ErrorKind::Limit,
            "the answers and the tables in memory are past the limit of 512 MiB for a cluster",
        );
    }
    let query = ExecuteQueryParams {
        query: Some(execute_query_params::Query::PhysicalPlan(bytes)),
        settings: config.to_key_value_pairs(),
        // Executors keep a session's settings, and these may differ from the last job's.
        session_id: ballista_core::ids::new_instance_id(),
        ..Default::default()
    };
    let progress = Reporter::new(state.config().get_extension());
    for attempt in 1..=MAX_ATTEMPTS {
        let mut job = Job::start(jobs, query.clone()).await?;
        let Some(mut locations) = job.finish(&jobs.address, &progress).await? else { continue };
        // A partition that was done twice is listed twice, and the later one counts.
        let partition =
            |location: &PartitionLocation| location.partition_id.as_ref().map(|id| id.partition_id);
        locations.reverse();
        locations.sort_by_key(partition);
        locations.dedup_by_key(|location| partition(location));
        // A job can end before the scheduler misses an executor. At the last attempt, reading tells the cause.
        if attempt < MAX_ATTEMPTS && !can_reach(&locations).await {
            continue;
        }
        let unread = move |cause| {
            let _kept = &job;
            broken("an executor was lost before it gave its part of the result", cause)
        };
        return Ok(stream::iter(locations).then(fetch).try_flatten().map_err(unread));
    }
    Err(broken("the cluster's job failed", "executors were lost each time that it ran"))
}

async fn connect_to_executor(
    host: &str,
    port: u32,
) -> ballista_core::error::Result<BallistaClient> {
    BallistaClient::try_new(host, port as u16, MAX_MESSAGE_BYTES, false, None, 3, 500, 0, 0).await
}

/// Whether every executor that has a part of the result takes a connection.
async fn can_reach(locations: &[PartitionLocation]) -> bool {
    let executors = locations.iter().filter_map(|location| location.executor_meta.as_ref());
    let addresses: BTreeSet<_> =
        executors.map(|executor| (executor.host.as_str(), executor.port)).collect();
    let attempts: Vec<_> =
        addresses.into_iter().map(|(host, port)| connect_to_executor(host, port)).collect();
    futures::future::try_join_all(attempts).await.is_ok()
}

async fn fetch(
    location: PartitionLocation,
) -> datafusion::error::Result<SendableRecordBatchStream> {
    let layout = location.layout();
    let Some((executor, id)) = location.executor_meta.zip(location.partition_id) else {
        return datafusion::common::internal_err!("a partition has no place");
    };
    let fetch = async {
        let mut client = connect_to_executor(&executor.host, executor.port).await?;
        client.fetch_partition(&executor.id, &id.into(), location.file_id, layout, true).await
    };
    fetch.await.map_err(|error| error.into_datafusion())
}
