//! One-off SELECTs. What one needs is copied from the metadata at one moment, and then it runs by the plain evaluator
//! without holding anything up. Rows that are asked for by key come from an index.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::logical_expr::LogicalPlan;
use tidemill_common::units::format_duration;
use tidemill_common::{BatchTime, Kind, Result};
use tidemill_connectors::source::ReadLimit;
use tidemill_operators::{Circuit, Compute, Determinants, ResultLimit, Snapshot};
use tidemill_planner::{Compiler, Flow, Rules};
use tidemill_sql::{ParsedSql, wanted_keys};

use super::select_inputs::{LatestRows, SelectInputs};
use super::transaction::{Origin, Transaction};
use crate::decode::LostBatch;
use crate::id::{Id, SYSTEM_BATCHES};
use crate::metadata::BatchContent;
use crate::metrics::system_batches_rows;
use crate::reply::Reply;

/// A client's SELECT is limited in its rows, and in the time that it takes to plan and to run.
pub(super) fn select(transaction: &mut Transaction<'_>, body: &ParsedSql) -> Result<Reply> {
    if transaction.origin == Origin::Script {
        let plan = transaction.plan(|planner| planner.select(body))?;
        let compute = transaction.compute.clone();
        return evaluate_within(transaction, plan, &compute, ResultLimit::NONE).map_err(|error| body.locate(error));
    }
    let config = transaction.stages.config();
    let timeout = config.select_time;
    let limit = ResultLimit { rows: config.select_rows, ..ResultLimit::NONE };
    let cancel = transaction.compute.cancel.child_token();
    let compute = Compute { cancel: cancel.clone(), ..transaction.compute.clone() };
    let timer = transaction.stages.environment.timers().spawn(async move {
        tokio::time::sleep(timeout).await;
        cancel.cancel();
    });
    let reply = transaction
        .plan_until(&compute.cancel, |planner| planner.select(body))
        .and_then(|plan| evaluate_within(transaction, plan, &compute, limit).map_err(|error| body.locate(error)));
    timer.abort();
    if reply.is_err() && compute.cancel.is_cancelled() && !transaction.compute.cancel.is_cancelled() {
        let message = format!("the SELECT ran for more than {}", format_duration(timeout.as_millis() as i64));
        return Err(body.locate(Kind::TooSlow.error(message).hint("raise --select-timeout")));
    }
    reply
}

/// The rows that a statement is about to write.
pub(super) fn evaluate(transaction: &mut Transaction<'_>, plan: LogicalPlan) -> Result<Reply> {
    let compute = transaction.compute.clone();
    let limit = ResultLimit { bytes: transaction.stages.config().written_bytes(), ..ResultLimit::NONE };
    evaluate_within(transaction, plan, &compute, limit)
}

fn evaluate_within(
    transaction: &mut Transaction<'_>,
    plan: LogicalPlan,
    compute: &Compute,
    limit: ResultLimit,
) -> Result<Reply> {
    let stages = transaction.stages;
    let catalog = &Arc::clone(&transaction.catalog);
    let wanted = wanted_keys(&plan, &compute.cancel);
    let flow = Arc::new(Compiler::new(stages.config().batch_interval, Rules::Plain).one_off(plan)?);
    for input in flow.inputs().filter(|input| catalog.query(input.id).is_some()) {
        if transaction.locks_what_it_reads && catalog.get(input.id).is_some_and(|object| object.table().is_some()) {
            transaction.lock_object(input.id)?;
        }
        stages.coordinator.block_for_replay(input.id)?;
    }
    transaction.used.extend(flow.inputs().map(|input| input.id));
    let edited = transaction.edits.keys().copied().collect();
    let mut inputs = if flow.inputs().next().is_some() {
        transaction.view(|metadata, state| SelectInputs::copy(&flow, catalog, metadata, state, &edited))?
    } else {
        // VALUES reads nothing, so a script of many INSERTs need not apply its effects for each.
        let state = stages.coordinator.lock();
        SelectInputs::copy(&flow, catalog, &state.metadata, &state, &edited)?
    };
    for (id, keys) in wanted {
        narrow_to_keys(transaction, &flow, id, &keys, &mut inputs)?;
    }
    complete_streams(transaction, &flow, &mut inputs)?;

    let mut circuit = Circuit::new(Arc::clone(&flow), compute.clone(), &Snapshot::default())?;
    circuit.limit = limit;
    let time = inputs.time;
    for time in std::mem::take(&mut inputs.earlier).into_iter().chain([time]) {
        circuit.step(time, &mut inputs, &mut Determinants::new())?;
    }
    let rows = circuit.result(time, &mut inputs, &mut Determinants::new())?;
    Ok(Reply::of_rows(&flow.result().schema, &rows)?.charged_to(compute, &transaction.memory))
}

/// Narrows an input to the rows that have `keys`, if its index has the version that is wanted.
fn narrow_to_keys(
    transaction: &mut Transaction<'_>,
    flow: &Flow,
    id: Id,
    keys: &[ArrayRef],
    inputs: &mut SelectInputs<'_>,
) -> Result<()> {
    let Some(input) = flow.inputs().find(|input| input.id == id) else { return Ok(()) };
    let Some(shape) = transaction.catalog.query(id).and_then(|query| query.shape.as_ref()) else { return Ok(()) };
    let Some(handle) = transaction.stages.supervisor.query(id) else { return Ok(()) };
    // A view may have been planned when the query had another key.
    if Some(&shape.key) != input.key.as_ref() {
        return Ok(());
    }
    let rows = if let Some(edit) = transaction.edits.get_mut(&id) {
        edit.rows_with(keys)?.get(keys)?
    } else {
        handle.index.mark_wanted();
        let Ok(indexed) = handle.index.latest(shape) else { return Ok(()) };
        if flow.inputs().count() > 1 && indexed.version_number != inputs.version_number(input) {
            return Ok(());
        }
        indexed.table.get(keys)?
    };
    inputs.latest.insert(id, LatestRows::Content(BatchContent::of_rows(rows)));
    Ok(())
}

/// Adds the streams' watermarks, and the input that waits in the source of one that nobody reads.
fn complete_streams(transaction: &Transaction<'_>, flow: &Flow, inputs: &mut SelectInputs<'_>) -> Result<()> {
    let stages = transaction.stages;
    let config = stages.config();
    stages.decoder.advance_watermarks(flow.inputs().map(|input| input.id), inputs.time, LostBatch::Fail)?;
    inputs.refresh_watermarks(&stages.coordinator.lock().metadata);

    let catalog = stages.coordinator.catalog();
    let now_ms = stages.environment.now_ms();
    for input in flow.inputs().filter(|input| !catalog.is_read(input.id)) {
        let Some(stream) = transaction.catalog.get(input.id).and_then(|object| object.stream()) else { continue };
        if input.id == SYSTEM_BATCHES {
            let results = stages.metrics.lock().recent_results();
            let content = system_batches_rows(&catalog, config.batch_interval, &results)?;
            inputs.latest.insert(SYSTEM_BATCHES, LatestRows::Content(content));
        }
        let Some(source) = stream.pull() else { continue };
        let limit = ReadLimit {
            time: now_ms.map_or(inputs.time + config.batch_interval, BatchTime::from_ms),
            interval_ms: config.batch_interval,
            now_ms,
            schema: &stream.schema,
            max_rows: None,
            max_bytes: config.batch_bytes(),
        };
        if let Some(range) = source.peek(&limit)? {
            inputs.latest.insert(input.id, LatestRows::Range(range));
        }
    }
    Ok(())
}
