//! The DataFusion session that all plans share. Its settings make a physical plan safe to run again
//! on other data.

use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::optimizer::{Analyzer, Optimizer};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::SessionConfig;
use tidemill_common::Result;
use tidemill_functions::bounded::set_pool;

use crate::cancellable_rule::CancellableRule;
use crate::exact::ExactArithmetic;
use crate::guard_first::GuardFirst;
use crate::short_circuit::ShortCircuitLogic;

pub fn session(runtime: Arc<RuntimeEnv>) -> Result<SessionState> {
    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    let options = config.options_mut();
    set_pool(options, Arc::clone(&runtime.memory_pool));
    options.sql_parser.collect_spans = true;
    // A dynamic filter remembers the batch that it was built on.
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    // Scans split their rows evenly already, and keep them in order of arrival.
    options.optimizer.enable_round_robin_repartition = false;
    options.execution.skip_physical_aggregate_schema_check = true;
    // Its default of 10 MB for each sort would make a small memory limit fail small sorts.
    options.execution.sort_spill_reservation_bytes = 1 << 20;
    let mut analyzer_rules = Analyzer::new().rules;
    analyzer_rules.push(Arc::new(ExactArithmetic));
    let mut logical_rules = Optimizer::new().rules;
    let hoisting = logical_rules.iter().position(|rule| rule.name() == "common_sub_expression_eliminate");
    logical_rules.insert(hoisting.unwrap_or(0), Arc::new(GuardFirst));
    let mut physical_rules = PhysicalOptimizer::new().rules;
    physical_rules.insert(0, Arc::new(ShortCircuitLogic));
    let mut state = SessionStateBuilder::new_with_default_features()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_analyzer_rules(analyzer_rules.into_iter().map(|rule| Arc::new(CancellableRule(rule)) as _).collect())
        .with_optimizer_rules(logical_rules.into_iter().map(|rule| Arc::new(CancellableRule(rule)) as _).collect())
        .with_physical_optimizer_rules(
            physical_rules.into_iter().map(|rule| Arc::new(CancellableRule(rule)) as _).collect(),
        )
        .build();
    datafusion_functions_json::register_all(&mut state)?;
    tidemill_functions::register(&mut state)?;
    Ok(state)
}
