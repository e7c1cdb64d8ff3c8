//! A job lasts as long as its client asks after it.
//!
//! The client names its job in a header of a request, once a second. The scheduler cancels a job that
//! has not been named for a while, and uses its reply to say when it has no executor.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpc;
use ballista_core::serde::protobuf::{CancelJobParams, GetJobStatusParams, job_status};
use ballista_scheduler::cluster::ClusterState;
use tonic::service::Interceptor;
use tonic::{Code, Request, Status};

use super::connection::Client;
use crate::runtime::locked;

const HEADER: &str = "shapql-job";
pub(super) const RENEWAL: Duration = Duration::from_secs(1);
const TERM: Duration = Duration::from_secs(10);

/// Keeps a job alive, and tells whether it waits because there is no executor.
pub(super) async fn renew(client: &mut Client, job: &str) -> bool {
    let mut request = Request::new(GetJobStatusParams::default());
    if let Ok(job) = job.parse() {
        request.metadata_mut().insert(HEADER, job);
    }
    client
        .get_job_status(request)
        .await
        .is_err_and(|status| status.code() == Code::FailedPrecondition)
}

/// When the scheduler last heard of each job's client.
#[derive(Clone)]
pub(super) struct Leases {
    renewed: Arc<Mutex<HashMap<String, Instant>>>,
    executors: Arc<dyn ClusterState>,
}

impl Interceptor for Leases {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let Some(job) = request.metadata().get(HEADER).and_then(|job| job.to_str().ok()) else {
            return Ok(request);
        };
        locked(&self.renewed).insert(job.to_owned(), Instant::now());
        match self.executors.executor_heartbeats().is_empty() {
            true => Err(Status::failed_precondition("there is no executor")),
            false => Ok(request),
        }
    }
}

impl Leases {
    pub fn new(executors: Arc<dyn ClusterState>) -> Self {
        Self { renewed: Arc::default(), executors }
    }

    /// Cancels the jobs whose clients have gone, for ever.
    pub async fn enforce(self, scheduler: impl SchedulerGrpc) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(RENEWAL).await;
            for job_id in self.take_expired() {
                let asked = Request::new(GetJobStatusParams { job_id: job_id.clone() });
                if let Ok(reply) = scheduler.get_job_status(asked).await
                    && let Some(job_status::Status::Queued(_) | job_status::Status::Running(_)) =
                        reply.into_inner().status.and_then(|job| job.status)
                {
                    scheduler.cancel_job(Request::new(CancelJobParams { job_id })).await.ok();
                }
            }
        }
    }

    fn take_expired(&self) -> Vec<String> {
        let mut renewed = locked(&self.renewed);
        renewed.extract_if(|_, last| last.elapsed() > TERM).map(|lease| lease.0).collect()
    }
}
