//! Ballista's scheduler and executor, with shapql's codec.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;

use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::create_scheduler;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use shapql_datasets::Stores;
use tokio::net::TcpListener;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::bucket::Worker;
use super::codec::Codec;
use super::connection::connect;
use super::guard::Guard;
use super::leases::Leases;
use super::stopping::Engine;
use super::{Address, MAX_MESSAGE_BYTES};
use crate::runtime::Threads;
use crate::{Error, ErrorKind, Result};

const HEARTBEAT_SECONDS: u64 = 2;
/// An executor that is silent for this long is dead. After the last, jobs wait as long for another.
const PATIENCE_SECONDS: u64 = 15;
const MESSAGE_BYTES: u32 = MAX_MESSAGE_BYTES as u32;

fn stopped(cause: impl Display) -> Error {
    Error::new(ErrorKind::Cluster, format!("the service cannot go on: {cause}"))
}

async fn listen(host: &str, port: u16) -> Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind((host.trim_matches(['[', ']']), port)).await;
    let bound =
        listener.and_then(|listener| listener.local_addr().map(|address| (listener, address)));
    bound.map_err(|cause| {
        Error::new(ErrorKind::Cluster, format!("cannot listen on {host}:{port}: {cause}"))
    })
}

fn as_host(address: IpAddr) -> String {
    if address.is_ipv6() { format!("[{address}]") } else { address.to_string() }
}

fn runtime() -> RuntimeEnvBuilder {
    RuntimeEnvBuilder::new().with_object_store_registry(Arc::<Stores>::default())
}

/// The service that takes jobs, and hands their tasks to executors.
#[derive(Debug)]
pub struct Scheduler {
    listener: TcpListener,
    address: Address,
}

impl Scheduler {
    /// Takes a port, or with 0 any that is free.
    pub async fn bind(host: &str, port: u16) -> Result<Self> {
        let (listener, bound) = listen(host, port).await?;
        Ok(Self { listener, address: Address { host: as_host(bound.ip()), port: bound.port() } })
    }

    /// Where it listens.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Serves until it fails.
    pub async fn serve(self) -> Result<()> {
        let config = SchedulerConfig {
            external_host: self.address.host.clone(),
            bind_host: self.address.host,
            bind_port: self.address.port,
            task_distribution: TaskDistributionPolicy::RoundRobin,
            grpc_server_max_decoding_message_size: MESSAGE_BYTES,
            grpc_server_max_encoding_message_size: MESSAGE_BYTES,
            grpc_client_max_message_size: MESSAGE_BYTES,
            executor_timeout_seconds: PATIENCE_SECONDS,
            expire_dead_executor_interval_seconds: HEARTBEAT_SECONDS,
            no_executors_grace_period_seconds: PATIENCE_SECONDS,
            override_physical_codec: Some(Arc::<Codec>::default()),
            override_session_builder: Some(Arc::new(|config| {
                let builder =
                    SessionStateBuilder::new().with_default_features().with_config(config);
                Ok(builder.with_runtime_env(runtime().build_arc()?).build())
            })),
            ..SchedulerConfig::default()
        };
        let cluster = BallistaCluster::new_from_config(&config).await.map_err(stopped)?;
        let executors = Arc::new(Guard::new(cluster.cluster_state()));
        let leases = Leases::new(Arc::clone(&executors) as _);
        let cluster = BallistaCluster::new(executors, cluster.job_state());
        let scheduler =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config.into()).await;
        let scheduler = scheduler.map_err(stopped)?;
        let service = SchedulerGrpcServer::new(scheduler.clone())
            .max_decoding_message_size(MAX_MESSAGE_BYTES)
            .max_encoding_message_size(MAX_MESSAGE_BYTES);
        let service = InterceptedService::new(service, leases.clone());
        let calls = TcpIncoming::from(self.listener).with_nodelay(Some(true));
        tokio::select! {
            served = Server::builder().serve_with_incoming(service, calls) => served.map_err(stopped),
            never = leases.enforce(scheduler) => match never {},
        }
    }
}

/// The service that scans, joins and solves. A process can have one.
#[must_use]
pub struct Executor {
    scheduler: Address,
    host: String,
    threads: Option<NonZeroUsize>,
    listener: Arc<dyn Fn(usize) + Send + Sync>,
}

impl Executor {
    /// One that works for this scheduler, and listens on two free ports of the loopback interface.
    pub fn new(scheduler: Address) -> Self {
        Self { scheduler, host: "127.0.0.1".into(), threads: None, listener: Arc::new(drop) }
    }

    /// The interface to listen on. Clients and other executors must be able to reach it.
    pub fn bind(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    /// The number of tasks at a time, and of threads for their games; by default one for each core.
    pub fn threads(self, threads: NonZeroUsize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Calls `listener` with the number of answers in each share of an explanation that it begins.
    pub fn on_work(self, listener: impl Fn(usize) + Send + Sync + 'static) -> Self {
        Self { listener: Arc::new(listener), ..self }
    }

    /// Serves until the process gets Ctrl-C or SIGTERM, or the scheduler dismisses it.
    pub async fn serve(self) -> Result<()> {
        connect(&self.scheduler).await.map_err(|failure| failure.0)?;
        let folder =
            tempfile::Builder::new().prefix("shapql-executor-").tempdir().map_err(stopped)?;
        let threads =
            self.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let worker = Worker { threads: Threads::new(threads).into(), listener: self.listener };
        // Ballista takes numbers, and not sockets, so these are let go just before it binds them.
        let ((_, results), (_, tasks)) =
            (listen(&self.host, 0).await?, listen(&self.host, 0).await?);
        let (host, spills) = (as_host(results.ip()), folder.path().to_owned());
        let config = ExecutorProcessConfig {
            override_execution_engine: Some(Arc::new(Engine::new(self.scheduler.clone()))),
            // Without one, the scheduler takes the address that the executor calls from.
            external_host: (!results.ip().is_unspecified()).then(|| host.clone()),
            bind_host: host,
            port: results.port(),
            grpc_port: tasks.port(),
            scheduler_host: self.scheduler.host,
            scheduler_port: self.scheduler.port,
            vcores: threads,
            work_dir: Some(folder.path().to_string_lossy().into()),
            grpc_max_decoding_message_size: MESSAGE_BYTES,
            grpc_max_encoding_message_size: MESSAGE_BYTES,
            executor_heartbeat_interval_seconds: HEARTBEAT_SECONDS,
            override_physical_codec: Some(Arc::new(Codec::of_executor(worker))),
            override_runtime_producer: Some(Arc::new(move |_| {
                runtime().with_temp_file_path(&spills).build_arc()
            })),
            ..ExecutorProcessConfig::default()
        };
        start_executor_process(config.into()).await.map_err(stopped)
    }
}

impl std::fmt::Debug for Executor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Executor").field("scheduler", &self.scheduler).finish_non_exhaustive()
    }
}
