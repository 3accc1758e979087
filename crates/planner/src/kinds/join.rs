//! Joins on equal keys: of two changelogs, or as a lookup of each batch in a materialized relation.

use datafusion::common::{DFSchemaRef, JoinType};
use datafusion::logical_expr::Expr;
use tidemill_sql::Input;

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Verdict};

/// Each of the two inputs has the key columns first. The result has the other columns of the left
/// input, and then those of the right one, or a mark, or nothing, as its kind says.
#[derive(Debug)]
pub struct JoinSpec {
    /// Never one of the right-hand kinds.
    pub kind: JoinType,
    pub keys: usize,
    pub nulls_match: bool,
    /// It stands for `NOT IN`, where a NULL on either side is no proof of absence.
    pub is_null_aware: bool,
    /// What a pair must satisfy besides equal keys, and the names of a pair's columns.
    pub condition: Option<(Expr, DFSchemaRef)>,
    /// Whether it is a lookup join: the left input is a batch that probes the right one, and is not kept.
    pub is_lookup: bool,
    /// Set for a lookup join on a table's primary key, which can read the table's own index.
    pub table_lookup: Option<TableLookup>,
    /// If set, a row of that side can match nothing once the node's watermark for that side has
    /// passed the row's last column plus this many nanoseconds.
    pub deadline_offsets_nanos: [Option<i64>; 2],
    pub description: String,
}

/// The second input of a lookup join, as a function of the table's row that has the join's key.
#[derive(Debug)]
pub struct TableLookup {
    pub table: Input,
    /// The node that reads the table's changelog, for a join that keeps a copy after all.
    pub scan: usize,
    /// For each column of the table's primary key, which of the join's keys it equals.
    pub keys: Vec<usize>,
    /// The table's columns that `filter` and `values` read.
    pub columns: Vec<usize>,
    /// The names of those columns.
    pub schema: DFSchemaRef,
    pub filter: Option<Expr>,
    /// The input's columns after its keys.
    pub values: Vec<Expr>,
}

impl NodeKind for JoinSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("{} {:?}", self.description, (self.is_lookup, self.nulls_match, self.deadline_offsets_nanos))
    }

    fn shape_word(&self) -> Option<String> {
        Some(format!("join {}", self.keys))
    }

    fn explain(&self, node: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let state = if self.table_lookup.is_some() {
            "the table's own index, or on a cluster a copy"
        } else if self.is_lookup {
            "an index of the second input"
        } else if node.forgets {
            "an index of each input, until the watermark rules a match out"
        } else {
            "an index of each input"
        };
        Explanation::incremental(&self.description, state)
    }

    fn is_batch_sized(&self) -> Verdict {
        self.is_lookup.into()
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_rows_between_batches(&self, node: &NodeView<'_>) -> Verdict {
        (!self.is_lookup && !node.forgets).into()
    }

    fn restates(&self, _: i64) -> Verdict {
        Verdict::IfAllInputs
    }

    fn reach_ms(&self, _: &InputEdge) -> i64 {
        0
    }

    fn lookback(&self) -> Lookback {
        Lookback::SameBatch
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, node: &NodeView<'_>, endless_inputs: &[bool]) -> Option<&'static str> {
        let grows =
            |side: usize| endless_inputs[side] && !(node.forgets && self.deadline_offsets_nanos[side].is_some());
        (self.first_kept_input()..2).any(grows).then_some(
            "its join keeps every row of a RUNNING relation; use SLIDING, or a table with a ttl, or read only the \
             CHANGES of a join that bounds the event times of two RUNNING(ON_TIME(...)) relations by each other",
        )
    }

    fn is_endless(&self, _: &NodeView<'_>) -> Verdict {
        if self.is_lookup { Verdict::No } else { Verdict::IfAnyInput }
    }

    /// The other kinds of join retract an unmatched row when its partner arrives.
    fn is_append_only(&self, inputs_are_append_only: bool) -> bool {
        inputs_are_append_only && !self.is_lookup && matches!(self.kind, JoinType::Inner | JoinType::LeftSemi)
    }

    fn can_forget(&self) -> bool {
        self.deadline_offsets_nanos.iter().any(Option::is_some)
    }

    fn first_kept_input(&self) -> usize {
        usize::from(self.is_lookup)
    }

    /// It forgets rows by its watermarks, and an idle input's next rows may still be on time for those.
    fn waits_for_idle_inputs(&self) -> bool {
        true
    }

    /// For `NOT IN`, a NULL in one shard would decide for all.
    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        if self.is_null_aware { ShardColumns::None } else { ShardColumns::leading(self.keys) }
    }
}
