//! Has the scheduler start each task on the executor that it names, as that one holds its shards.

use std::collections::HashMap;
use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::serde::protobuf::{AvailableVcores, job_status::Status};
use ballista_core::serde::scheduler::TaskKey;
use ballista_scheduler::cluster::{BoundTask, DistributionPolicy};
use ballista_scheduler::state::execution_graph::{TaskDescription, create_task_info};
use ballista_scheduler::state::task_manager::JobInfoCache;

use super::stage::executors_of;

#[derive(Debug)]
pub(crate) struct AtHome;

#[async_trait::async_trait]
impl DistributionPolicy for AtHome {
    /// A task takes none of the budget, as it could go nowhere else. One whose executor has gone waits to be cancelled.
    async fn bind_tasks(
        &self,
        budgets: Vec<&mut AvailableVcores>,
        jobs: Arc<HashMap<JobId, JobInfoCache>>,
    ) -> datafusion::error::Result<Vec<BoundTask>> {
        let mut bound = Vec::new();
        for (job_id, job) in jobs.iter().filter(|(_, job)| matches!(job.status, Some(Status::Running(_)))) {
            let mut graph = job.execution_graph.write().await;
            let session_id = graph.session_id().to_owned();
            let mut seen = Vec::new();
            while let Some(stage) = graph.fetch_running_stage(&seen) {
                seen.push(stage.stage_id);
                let homes = executors_of(&stage.plan);
                if !homes.iter().all(|home| budgets.iter().any(|budget| budget.executor_id == *home)) {
                    continue;
                }
                for (partition, home) in
                    stage.pending.next_slice(usize::MAX).into_iter().filter_map(|at| Some((at, homes.get(at)?)))
                {
                    let task_id = stage.task_infos.len();
                    let mut info = create_task_info(home.clone(), task_id);
                    (info.global_input_partition_ids, info.vcores_consumed) = (vec![partition], 0);
                    stage.task_infos.push(info);
                    let task = TaskDescription {
                        session_id: session_id.clone(),
                        key: TaskKey { job_id: job_id.clone(), stage_id: stage.stage_id, task_id },
                        stage_attempt_num: stage.stage_attempt_num,
                        task_attempt: stage.task_failure_numbers[partition],
                        global_input_partition_ids: vec![partition],
                        vcores_consumed: 0,
                        plan: Arc::clone(&stage.plan),
                        session_config: Arc::clone(&stage.session_config),
                    };
                    bound.push((home.clone(), task));
                }
            }
        }
        Ok(bound)
    }

    fn name(&self) -> &str {
        "at home"
    }
}
