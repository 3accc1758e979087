//! An executor's side. It is with one leader at a time, and keeps nothing from one stay to the next.

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_flight::flight_service_server::FlightServiceServer;
use axum::http::{Request, StatusCode};
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_executor::execution_engine::DefaultExecutionEngine;
use ballista_executor::executor::Executor;
use ballista_executor::executor_process::{ExecutorProcessConfig, structure_executor_metadata};
use ballista_executor::flight_service::BallistaFlightService;
use ballista_executor::metrics::LoggingMetricsCollector;
use ballista_executor::shutdown::ShutdownNotifier;
use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tidemill_common::{Error, Kind, Result};
use tidemill_storage::network::with_causes;
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};
use tower::ServiceExt;

use super::guard::{LONGEST_MESSAGE, TokenGuard};
use super::members::{BEAT, Beat, SILENCE};
use super::peers::Peers;
use super::scheduler::{NEVER_SECONDS, session_config};
use super::shuffle_folder::ShuffleFolder;
use super::stage::StageCodec;
use super::unreachable;
use crate::{Hire, Joining};

/// A leader that is silent for this long may have a successor.
const LEADER_SILENCE: Duration = SILENCE.saturating_mul(2);

async fn ask(leader: &Channel, path: &str, body: Vec<u8>) -> Result<Bytes> {
    let request =
        Request::post(path).body(tonic::body::Body::new(axum::body::Body::from(body))).map_err(unreachable)?;
    let answer = async {
        let response = leader.clone().oneshot(request).await.map_err(|error| unreachable(with_causes(&error)))?;
        match response.status() {
            StatusCode::OK => {
                axum::body::to_bytes(axum::body::Body::new(response.into_body()), 1 << 26).await.map_err(unreachable)
            }
            StatusCode::UNAUTHORIZED => {
                Err(Kind::Forbidden.error("it refuses the token").hint("give the server's --token"))
            }
            StatusCode::GONE => Err(Kind::Conflict.error("it has given this executor up")),
            other => Err(unreachable(format_args!("it answers {other}, so it is no scheduler"))),
        }
    };
    tokio::time::timeout(SILENCE, answer).await.map_err(|_| unreachable("it does not answer"))?
}

/// The address at which others reach this process.
async fn own_host(bound: SocketAddr, scheduler: &str) -> Result<String> {
    let ip = match bound.ip().is_unspecified() {
        true => tokio::net::TcpStream::connect(scheduler).await.map_err(unreachable)?.local_addr()?.ip(),
        false => bound.ip(),
    };
    Ok(if let IpAddr::V6(ip) = ip { format!("[{ip}]") } else { ip.to_string() })
}

/// Returns why the stay ended.
async fn stay(
    (joining, scheduler): (&Joining, &str),
    (guard, listener): (&TokenGuard, TcpListener),
    hire: &Hire<'_>,
    announce: &mut dyn FnMut(),
) -> Result<std::convert::Infallible> {
    let endpoint = Endpoint::from_shared(format!("http://{scheduler}")).and_then(|endpoint| guard.sign(endpoint));
    let endpoint = endpoint.map_err(|_| Kind::Request.error("it is not a host:port"))?;
    let leader = endpoint.connect_lazy();
    let terms = ask(&leader, "/terms", Vec::new()).await?;
    let worker = tokio::task::block_in_place(|| hire(&terms))?;
    let bound = listener.local_addr()?;
    let shuffle = ShuffleFolder::new()?;
    let folder = shuffle.path();
    // Ballista's server for tasks can check no token, so it stays on loopback, behind the guarded port.
    let inner = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let config = Arc::new(ExecutorProcessConfig {
        external_host: Some(own_host(bound, scheduler).await?),
        port: bound.port(),
        grpc_port: inner.port(),
        grpc_max_decoding_message_size: LONGEST_MESSAGE,
        executor_heartbeat_interval_seconds: NEVER_SECONDS,
        // The leader does not know by which address it is reached.
        override_create_grpc_client_endpoint: Some(Arc::new(move |_| Ok(endpoint.clone()))),
        ..ExecutorProcessConfig::default()
    });
    let flight = FlightServiceServer::new(BallistaFlightService::new(folder.clone()));
    let tasks = Endpoint::from_shared(format!("http://{inner}")).map_err(unreachable)?.connect_lazy();
    let forward = move |request: axum::extract::Request| async move {
        tasks.oneshot(request.map(tonic::body::Body::new)).await.map_err(|_| StatusCode::BAD_GATEWAY)
    };
    let routes =
        axum::Router::new().route_service("/arrow.flight.protocol.FlightService/{*call}", flight).fallback(forward);
    guard.serve(listener, routes)?;
    let settings = session_config(guard);
    let runtime = Arc::new(RuntimeEnv::default());
    let executor = Arc::new(Executor::new(
        structure_executor_metadata(&config, joining.cores as u32),
        &folder,
        Arc::new(move |_| Ok(Arc::clone(&runtime))),
        Arc::new(move || settings.clone()),
        Arc::default(),
        Arc::new(LoggingMetricsCollector::default()),
        joining.cores,
        Arc::new(DefaultExecutionEngine::with_client_pool(Arc::new(Peers::default()))),
    ));
    let codec: BallistaCodec<LogicalPlanNode, PhysicalPlanNode> = BallistaCodec::new(
        Arc::new(BallistaLogicalExtensionCodec::default()),
        Arc::new(StageCodec(Default::default(), Some((Arc::clone(&worker), tokio::runtime::Handle::current())))),
    );
    let id = config.executor_id.clone();
    let health = config.health.clone();
    let shutdown = ShutdownNotifier::new();
    let ((stop, _stopped), client) = (tokio::sync::mpsc::channel(8), SchedulerGrpcClient::new(leader.clone()));
    let started = ballista_executor::executor_server::startup(
        client,
        config,
        Arc::clone(&executor),
        codec,
        stop,
        &shutdown,
        health,
    );
    tokio::time::timeout(LEADER_SILENCE, started)
        .await
        .map_err(|_| unreachable("it cannot reach this executor"))?
        .map_err(unreachable)?;
    announce();
    let mut heard = Instant::now();
    loop {
        let beat = serde_json::to_vec(&Beat {
            id: id.clone(),
            load: worker.load(),
            has_tasks: executor.active_task_count() > 0,
        })
        .map_err(unreachable)?;
        match ask(&leader, "/beat", beat).await {
            Ok(notice) => (heard, ()) = (Instant::now(), worker.hear(&notice)),
            Err(error) if error.kind != Kind::Unavailable || heard.elapsed() > LEADER_SILENCE => return Err(error),
            Err(_) => {}
        }
        tokio::time::sleep(BEAT).await;
    }
}

/// Works for whichever scheduler answers, until `stop`. Its workers get `stack_bytes` of stack.
/// Only a mistake in the flags or a refusal is an error.
pub fn serve_as_executor(
    joining: &Joining,
    hire: &Hire<'_>,
    stack_bytes: usize,
    tell: &dyn Fn(String),
    stop: &CancellationToken,
) -> Result<()> {
    let guard = TokenGuard::new(joining.token.as_deref());
    // Each reason for waiting is told once.
    let listener = guard.bind(&joining.listen)?;
    let mut told = Vec::new();
    for scheduler in joining.schedulers.iter().cycle() {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime
            .worker_threads(joining.cores)
            .thread_name("executor")
            .thread_stack_size(stack_bytes)
            .enable_all()
            .build()?;
        let mut announce = || {
            told.clear();
            tell(format!("Tidemill is an executor for {scheduler}"));
        };
        let stay = stay((joining, scheduler), (&guard, listener.try_clone()?), hire, &mut announce);
        let ended = runtime.block_on(stop.run_until_cancelled(stay));
        runtime.shutdown_background();
        let Some(Err(error)) = ended else { break };
        let error: Error = error.context(format_args!("the scheduler at {scheduler}"));
        if matches!(error.kind, Kind::Forbidden | Kind::Request) {
            return Err(error);
        }
        if !told.contains(&error.kind) {
            told.push(error.kind);
            tell(format!("warning: {error}; trying again"));
        }
        std::thread::sleep(BEAT / 2);
    }
    Ok(())
}
