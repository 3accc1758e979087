//! The leader's side: Ballista's scheduler, the executors that have joined it, and running a job.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Request;
use axum::http::StatusCode;
use axum::routing::post;
use ballista_core::client::BallistaClient;
use ballista_core::extension::{BallistaConfigGrpcEndpoint, SessionConfigExt};
use ballista_core::serde::protobuf::scheduler_grpc_server::{SchedulerGrpc, SchedulerGrpcServer};
use ballista_core::serde::protobuf::{self, ExecutorStoppedParams, RegisterExecutorParams, job_status::Status};
use ballista_core::serde::scheduler::PartitionLocation;
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::SchedulerServer;
use bytes::Bytes;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tidemill_common::{Kind, Result};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::guard::{LONGEST_MESSAGE, TokenGuard};
use super::members::{BEAT, Beat, JoinedExecutor, SILENCE};
use super::placing::AtHome;
use super::stage::{self, StageCodec};
use super::unreachable;
use crate::{ClusterJob, ExecutorStatus, Load, Notice};

const REGISTER: &str = "/ballista.protobuf.SchedulerGrpc/RegisterExecutor";
/// Ballista's own heartbeats are too slow for a batch, so they are never waited for.
pub(crate) const NEVER_SECONDS: u64 = 1 << 30;
/// How long a finished job's replies can be fetched, before its files and its record are removed.
const KEPT_SECONDS: u64 = 5;

/// Ballista does not report a task's end twice. A job is taken to have lost such a report if it lasts this long
/// while no executor has long work.
const STALL: Duration = Duration::from_secs(15);

struct SchedulerState {
    server: SchedulerServer<LogicalPlanNode, PhysicalPlanNode>,
    known: Arc<dyn ClusterState>,
    members: Mutex<BTreeMap<String, JoinedExecutor>>,
    guard: TokenGuard,
    session: Arc<SessionContext>,
}

/// The scheduler's port. It is bound before the data folder is opened, so that a mistake changes nothing.
pub struct SchedulerPort(TokenGuard, std::net::TcpListener);

impl SchedulerPort {
    pub fn bind(address: &str, token: Option<&str>) -> Result<Self> {
        let guard = TokenGuard::new(token);
        guard.bind(address).map(|listener| Self(guard, listener))
    }
}

/// Dropping it closes the port.
pub struct ClusterScheduler {
    inner: Arc<SchedulerState>,
    runtime: Option<Runtime>,
    address: String,
}

pub(crate) fn session_config(guard: &TokenGuard) -> SessionConfig {
    SessionConfig::new_with_ballista()
        .set_str("ballista.shuffle.compression.codec", "none")
        .set_str("ballista.planner.adaptive.enabled", "false")
        .set_str("ballista.client.grpc_max_message_size", &LONGEST_MESSAGE.to_string())
        .with_ballista_override_create_grpc_client_endpoint(guard.signing())
}

impl SchedulerState {
    async fn start(guard: TokenGuard) -> Result<Self> {
        let config = SchedulerConfig {
            task_distribution: TaskDistributionPolicy::Custom(Arc::new(AtHome)),
            scheduling_policy: ballista_core::config::TaskSchedulingPolicy::PushStaged,
            finished_job_data_clean_up_interval_seconds: KEPT_SECONDS,
            finished_job_state_clean_up_interval_seconds: KEPT_SECONDS,
            grpc_client_max_message_size: LONGEST_MESSAGE,
            executor_timeout_seconds: NEVER_SECONDS,
            override_physical_codec: Some(Arc::new(StageCodec(Default::default(), None))),
            override_create_grpc_client_endpoint: Some(guard.signing()),
            ..SchedulerConfig::default()
        };
        let settings = session_config(&guard);
        let state = |settings| SessionStateBuilder::new().with_config(settings).build();
        let session = Arc::new(SessionContext::new_with_state(state(settings.clone())));
        let builder = Arc::new(move |settings| Ok(state(settings)));
        let cluster =
            BallistaCluster::new_memory(config.scheduler_endpoint(), builder, Arc::new(move || settings.clone()));
        let known = cluster.cluster_state();
        let server = create_scheduler(cluster, Arc::new(config)).await.map_err(unreachable)?;
        Ok(Self { server, known, members: Mutex::default(), guard, session })
    }

    /// An executor's own server is behind its one guarded port, so that is where tasks are sent.
    async fn register(
        self: Arc<Self>,
        mut request: tonic::Request<RegisterExecutorParams>,
    ) -> Result<tonic::Response<protobuf::RegisterExecutorResult>, tonic::Status> {
        let named = request.get_mut().metadata.as_mut().filter(|it| it.specification.is_some() && it.os_info.is_some());
        let Some((host, executor)) = named.and_then(|executor| Some((executor.host.clone()?, executor))) else {
            return Err(tonic::Status::invalid_argument("the executor does not say where it is"));
        };
        executor.grpc_port = executor.port;
        let id = executor.id.clone();
        let address = format!("{host}:{}", executor.port);
        let registered = self.server.register_executor(request).await?;
        tracing::info!("the executor at {address} has joined");
        let status = ExecutorStatus { id: id.clone(), address, load: Load::default() };
        self.members
            .lock()
            .insert(id, JoinedExecutor { status, heard: Instant::now(), idled: Instant::now(), client: None });
        Ok(registered)
    }

    async fn give_up_the_silent(self: Arc<Self>) {
        loop {
            tokio::time::sleep(BEAT / 4).await;
            // Ballista drops one by itself if a task cannot be sent to it.
            let is_dropped = |id: &str| self.known.get_executor_heartbeat(id).is_none();
            let gone: Vec<_> = self
                .members
                .lock()
                .extract_if(.., |id, member| member.heard.elapsed() > SILENCE || is_dropped(id))
                .collect();
            for (executor_id, member) in gone {
                tracing::warn!("the executor at {} is silent, so its shards move", member.status.address);
                let stopped = ExecutorStoppedParams { executor_id, reason: "it is silent".into() };
                self.server.executor_stopped(tonic::Request::new(stopped)).await.ok();
            }
        }
    }

    fn has_all(&self, job: &ClusterJob) -> bool {
        let members = self.members.lock();
        job.shuffle_writers.iter().chain(&job.tasks).all(|task| members.contains_key(&task.executor))
    }

    async fn fetch(
        &self,
        location: protobuf::PartitionLocation,
    ) -> ballista_core::error::Result<Vec<arrow::array::RecordBatch>> {
        let location: PartitionLocation = location.try_into()?;
        let executor = &location.executor_meta;
        let known = self.members.lock().get(&executor.id).and_then(|member| member.client.clone());
        let mut client = match known {
            Some(client) => client,
            None => {
                let signing = Some(Arc::new(BallistaConfigGrpcEndpoint::new(self.guard.signing())));
                BallistaClient::try_new(
                    &executor.host,
                    executor.port,
                    LONGEST_MESSAGE as usize,
                    false,
                    signing,
                    1,
                    0,
                    0,
                    0,
                )
                .await?
            }
        };
        self.members.lock().entry(executor.id.clone()).and_modify(|member| member.client = Some(client.clone()));
        let rows =
            client.fetch_partition(&executor.id, &location.partition_id, location.file_id, location.layout(), true);
        Ok(rows.await?.try_collect().await?)
    }

    async fn run(&self, job: &ClusterJob, cancel: &CancellationToken) -> Result<Option<Vec<Bytes>>> {
        let (sender, mut statuses) = tokio::sync::mpsc::channel(64);
        let submitted =
            self.server.submit_physical_plan("batch", Arc::clone(&self.session), stage::plan(job)?, Some(sender));
        let id = submitted.await.map_err(unreachable)?;
        let replies = async {
            let locations = loop {
                match statuses.recv().await.ok_or("the scheduler has dropped it")?.status {
                    Some(Status::Successful(done)) => break done.partition_location,
                    Some(Status::Failed(failed)) => return Err(failed.error),
                    _ => {}
                }
            };
            let fetched = futures::future::try_join_all(locations.into_iter().map(|location| self.fetch(location)));
            let rows = fetched.await.map_err(|error| error.to_string())?.concat();
            let replies: Vec<Bytes> = stage::blocks(&rows).into_values().flat_map(BTreeMap::into_values).collect();
            if replies.len() == job.tasks.len() { Ok(replies) } else { Err("a task gave no reply".to_owned()) }
        };
        // An executor that has died fails its job before it is missed.
        let patient = async {
            let replies = replies.await;
            if replies.is_err() {
                tokio::time::sleep(SILENCE + BEAT).await;
            }
            replies
        };
        let loss = async {
            let mut worked = Instant::now();
            while self.has_all(job) && !cancel.is_cancelled() && worked.elapsed() < STALL {
                if self.members.lock().values().any(|member| member.idled.elapsed() > SILENCE) {
                    worked = Instant::now();
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! {
            replies = patient => replies.map(Some).map_err(|error| Kind::Storage.error(format!("a job failed on the cluster: {error}"))),
            () = loss => {
                self.server.cancel_job(id).await.ok();
                Ok(None)
            }
        }
    }
}

impl ClusterScheduler {
    /// An executor is given `terms` when it joins, and `notice` with each beat.
    pub fn start(SchedulerPort(guard, listener): SchedulerPort, terms: Vec<u8>, notice: Notice) -> Result<Self> {
        let address = listener.local_addr()?.to_string();
        let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("scheduler").enable_all().build()?;
        let inner = Arc::new(runtime.block_on(SchedulerState::start(guard.clone()))?);
        let [registering, beating] = [(); 2].map(|()| Arc::clone(&inner));
        let register = move |request: Request| async move {
            let register = tower::service_fn(move |request| Arc::clone(&registering).register(request));
            tonic::server::Grpc::new(tonic_prost::ProstCodec::default()).unary(register, request).await
        };
        let beat = move |body: Bytes| async move {
            let Beat { id, load, has_tasks } = serde_json::from_slice(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
            let mut members = beating.members.lock();
            let member = members.get_mut(&id).ok_or(StatusCode::GONE)?;
            (member.heard, member.status.load) = (Instant::now(), load);
            member.idled = if has_tasks { member.idled } else { member.heard };
            Ok::<_, StatusCode>(notice())
        };
        let grpc = SchedulerGrpcServer::new(inner.server.clone()).max_decoding_message_size(LONGEST_MESSAGE as usize);
        let routes = axum::Router::new()
            .route("/terms", post(move || async move { terms }))
            .route("/beat", post(beat))
            .route(REGISTER, post(register))
            .fallback_service(grpc);
        runtime.block_on(async { guard.serve(listener, routes) })?;
        runtime.spawn(Arc::clone(&inner).give_up_the_silent());
        Ok(Self { inner, runtime: Some(runtime), address })
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn executors(&self) -> Vec<ExecutorStatus> {
        self.inner.members.lock().values().map(|member| member.status.clone()).collect()
    }

    /// The tasks' replies, in order, or `None` if one of the job's executors is lost or `cancel` comes first.
    pub fn run(&self, job: &ClusterJob, cancel: &CancellationToken) -> Result<Option<Vec<Bytes>>> {
        self.runtime.as_ref().map_or(Ok(None), |runtime| runtime.block_on(self.inner.run(job, cancel)))
    }
}

impl Drop for ClusterScheduler {
    fn drop(&mut self) {
        // It may be dropped within another runtime, which must not be blocked from the inside.
        let runtime = self.runtime.take();
        std::thread::scope(|scope| {
            let shut_down = || runtime.map(|it| it.shutdown_timeout(BEAT));
            if let Ok(thread) = std::thread::Builder::new().spawn_scoped(scope, shut_down) {
                thread.join().ok();
            }
        });
    }
}
