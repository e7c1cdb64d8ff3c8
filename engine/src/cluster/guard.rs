//! The scheduler's record of executors, with two faults of Ballista 55 kept out.
//!
//! Both show when it starts a stage over because an executor is lost. The next stage keeps what the
//! first attempt had written, and so reads rows twice: such a job is failed here, and its client
//! sends it again. And the slots of the attempt's tasks are never freed, so that all jobs come to
//! hang: here a slot is free whenever no task is running in it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::error::Result;
use ballista_core::serde::protobuf::ExecutorHeartbeat;
use ballista_core::serde::scheduler::{ExecutorData, ExecutorMetadata};
use ballista_scheduler::cluster::{BoundTask, ClusterState, ClusterStateEventStream, ExecutorSlot};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::execution_stage::ExecutionStage;
use ballista_scheduler::state::task_manager::JobInfoCache;
use tokio::sync::Mutex;

/// The error of a job that can be sent again.
pub(super) const LOST_EXECUTOR: &str = "an executor was lost";

pub(super) struct Guard {
    state: Arc<dyn ClusterState>,
    /// The slots that `state` takes to be in use, by executor. Every task has one.
    taken: Mutex<HashMap<String, u32>>,
}

impl Guard {
    pub fn new(state: Arc<dyn ClusterState>) -> Self {
        Self { state, taken: Mutex::default() }
    }
}

fn has_started_over(stage: &ExecutionStage) -> bool {
    match stage {
        ExecutionStage::UnResolved(stage) => stage.stage_attempt_num > 0,
        ExecutionStage::Resolved(stage) => stage.stage_attempt_num > 0,
        ExecutionStage::Running(stage) => stage.stage_attempt_num > 0,
        ExecutionStage::Successful(_) | ExecutionStage::Failed(_) => false,
    }
}

#[async_trait]
impl ClusterState for Guard {
    async fn bind_schedulable_tasks(
        &self,
        policy: TaskDistributionPolicy,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
        executors: Option<HashSet<String>>,
    ) -> Result<Vec<BoundTask>> {
        let mut taken = self.taken.lock().await;
        let (mut running, mut sound) = (HashMap::<String, u32>::new(), HashMap::new());
        for (id, job) in jobs.iter() {
            let mut graph = job.execution_graph.write().await;
            if graph.stages().values().any(has_started_over) {
                graph.fail_job(LOST_EXECUTOR.into());
                continue;
            }
            for task in graph.running_tasks() {
                *running.entry(task.executor_id).or_default() += 1;
            }
            sound.insert(id.clone(), job.clone());
        }
        let free = |(executor, taken): (&String, &mut u32)| {
            let freed = taken.saturating_sub(running.get(executor).copied().unwrap_or(0));
            *taken -= freed;
            (executor.clone(), freed)
        };
        self.state.unbind_tasks(taken.iter_mut().map(free).collect()).await?;
        let tasks = self.state.bind_schedulable_tasks(policy, sound.into(), executors).await?;
        for (executor, task) in &tasks {
            *taken.entry(executor.clone()).or_default() += task.vcores_consumed;
        }
        Ok(tasks)
    }

    async fn unbind_tasks(&self, _: Vec<ExecutorSlot>) -> Result<()> {
        Ok(())
    }

    async fn remove_executor(&self, executor: &str) -> Result<()> {
        self.taken.lock().await.remove(executor);
        self.state.remove_executor(executor).await
    }

    async fn init(&self) -> Result<()> {
        self.state.init().await
    }

    async fn register_executor(
        &self,
        metadata: ExecutorMetadata,
        data: ExecutorData,
    ) -> Result<()> {
        self.state.register_executor(metadata, data).await
    }

    async fn save_executor_metadata(&self, metadata: ExecutorMetadata) -> Result<()> {
        self.state.save_executor_metadata(metadata).await
    }

    async fn get_executor_metadata(&self, executor: &str) -> Result<ExecutorMetadata> {
        self.state.get_executor_metadata(executor).await
    }

    async fn registered_executor_metadata(&self) -> Vec<ExecutorMetadata> {
        self.state.registered_executor_metadata().await
    }

    async fn save_executor_heartbeat(&self, heartbeat: ExecutorHeartbeat) -> Result<()> {
        self.state.save_executor_heartbeat(heartbeat).await
    }

    fn executor_heartbeats(&self) -> HashMap<String, ExecutorHeartbeat> {
        self.state.executor_heartbeats()
    }

    fn get_executor_heartbeat(&self, executor: &str) -> Option<ExecutorHeartbeat> {
        self.state.get_executor_heartbeat(executor)
    }

    async fn cluster_state_events(&self) -> Result<ClusterStateEventStream> {
        self.state.cluster_state_events().await
    }
}
