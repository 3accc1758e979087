//! The list of operators: which one runs each kind of node, and under which name its state is stored.
//!
//! A new operator is added here. No match in this file has a wildcard, so the compiler names what is missing.

use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_planner::Op;
use tidemill_sql::EventWindow;

use crate::Rows;
use crate::aggregate::retractable::{RetractableAggregate, RetractableAggregateState};
use crate::aggregate::{Aggregate, AggregateState};
use crate::changelog_scan::{ChangelogScan, ChangelogScanState};
use crate::changes::Compare;
use crate::closure::{ClosureState, StatefulClosure};
use crate::event::{Sessions, SessionsState, Slices, SlicesState, WatermarkFilter, WatermarkFilterState};
use crate::groups::{Groups, GroupsState};
use crate::history::HistoryState;
use crate::invariant::broken;
use crate::join::{Join, LookupJoin};
use crate::operator::{NodeSetup, Operator, Persistent};
use crate::table::TableContents;
use crate::top_n::TopN;
use crate::window::{Window, WindowState};

/// The node's operator, or `None` if it keeps no state. `has_state` says whether a snapshot has state for the node.
pub(crate) fn build(setup: NodeSetup<'_>, has_state: bool) -> Result<Option<Box<dyn StoredOperator>>> {
    Ok(Some(match &setup.node().op {
        // After its query is replaced, it compares once with what the old plan reported.
        Op::Changes(_) if has_state => Box::new(Compare::labelling(setup)),
        Op::Input(_) | Op::Fragment(_) | Op::Changes(_) => return Ok(None),
        Op::Closure(closure) => match &closure.state {
            Some(shape) => Box::new(StatefulClosure::new(setup, closure, shape)?),
            None => return Ok(None),
        },
        Op::ChangelogScan(spec) => Box::new(ChangelogScan::new(spec)),
        Op::Window(extent) => Box::new(Window::new(setup, *extent)),
        Op::Compare => Box::new(Compare::labelling(setup)),
        Op::Difference => Box::new(Compare::new(setup)),
        Op::Aggregate(spec) => Box::new(Aggregate::new(setup, &spec.0)?),
        Op::RetractableAggregate(spec) => Box::new(RetractableAggregate::new(setup, &spec.0)?),
        Op::Groups(spec) => Box::new(Groups::new(setup, spec)?),
        Op::Join(spec) if spec.is_lookup => Box::new(LookupJoin::new(setup, spec)?),
        Op::Join(spec) => Box::new(Join::new(setup, spec)?),
        Op::TopN(spec) => Box::new(TopN::new(setup, spec)?),
        Op::WatermarkFilter(spec) => Box::new(WatermarkFilter::new(spec)),
        Op::EventTimeWindow(spec) => match spec.window {
            EventWindow::Hop { slide, size } => Box::new(Slices::new(setup, spec, slide, size)?),
            EventWindow::Session { gap } => Box::new(Sessions::new(setup, spec, gap)?),
        },
    }))
}

/// The saved state of any operator. The names of the variants are stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OperatorState {
    Window(WindowState),
    Aggregate(AggregateState),
    /// The rows of the previous evaluation.
    Compare(Rows),
    #[serde(rename = "follow")]
    ChangelogScan(ChangelogScanState),
    #[serde(rename = "tally")]
    RetractableAggregate(RetractableAggregateState),
    Join(HistoryState),
    Groups(GroupsState),
    Closure(ClosureState),
    #[serde(rename = "top")]
    TopN(HistoryState),
    #[serde(rename = "gate")]
    WatermarkFilter(WatermarkFilterState),
    Slices(SlicesState),
    Sessions(SessionsState),
    /// It only travels to executors, and is in no checkpoint.
    Table(TableContents),
}

/// An operator of any type, as a circuit holds it. This is [`Persistent`] with the type of the state erased.
pub(crate) trait StoredOperator: Operator {
    fn save_state(&mut self) -> Result<OperatorState>;

    /// Fails if `saved` is the state of another kind of operator.
    fn restore_state(&mut self, saved: &OperatorState) -> Result<()>;
}

/// Pairs each operator with the variant of [`OperatorState`] that holds its state.
macro_rules! stored_as {
    ($($operator:ident => $variant:ident,)*) => {$(
        impl StoredOperator for $operator {
            fn save_state(&mut self) -> Result<OperatorState> {
                self.save().map(OperatorState::$variant)
            }

            fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
                let OperatorState::$variant(state) = saved else {
                    let invariant = concat!("the state for a ", stringify!($operator), " operator was saved by one");
                    return Err(broken(invariant));
                };
                self.restore(state)
            }
        }
    )*};
}

stored_as! {
    Window => Window,
    Aggregate => Aggregate,
    Compare => Compare,
    ChangelogScan => ChangelogScan,
    RetractableAggregate => RetractableAggregate,
    Join => Join,
    LookupJoin => Join,
    Groups => Groups,
    StatefulClosure => Closure,
    TopN => TopN,
    WatermarkFilter => WatermarkFilter,
    Slices => Slices,
    Sessions => Sessions,
}

impl OperatorState {
    /// This state of a node `old` as the state of a node `new` with the same identity, if it can be that.
    pub fn migrated(&self, old: &Op, new: &Op) -> Result<Option<Self>> {
        match self {
            Self::Aggregate(state) => {
                let (Op::Aggregate(old), Op::Aggregate(new)) = (old, new) else { return Ok(None) };
                Ok(state.select(&old.0, &new.0)?.map(Self::Aggregate))
            }
            Self::RetractableAggregate(state) => {
                let (Op::RetractableAggregate(old), Op::RetractableAggregate(new)) = (old, new) else {
                    return Ok(None);
                };
                Ok(state.select(&old.0, &new.0)?.map(Self::RetractableAggregate))
            }
            Self::Window(_)
            | Self::Compare(_)
            | Self::ChangelogScan(_)
            | Self::Join(_)
            | Self::Groups(_)
            | Self::Closure(_)
            | Self::TopN(_)
            | Self::WatermarkFilter(_)
            | Self::Slices(_)
            | Self::Sessions(_)
            | Self::Table(_) => Ok(Some(self.clone())),
        }
    }

    /// Its lists of chunks, each of which a cluster can partition by key.
    pub fn lists(&mut self) -> Result<Vec<&mut Rows>> {
        match self {
            Self::Aggregate(state) => Ok(state.lists()),
            Self::RetractableAggregate(state) => Ok(state.lists()),
            Self::Slices(state) => Ok(state.lists()),
            Self::Table(state) => Ok(state.lists()),
            Self::Compare(rows) => Ok(vec![rows]),
            Self::Join(rows)
            | Self::TopN(rows)
            | Self::Groups(GroupsState { rows, .. })
            | Self::Closure(ClosureState { rows, .. })
            | Self::Sessions(SessionsState { rows, .. }) => Ok(rows.lists()),
            Self::Window(_) | Self::ChangelogScan(_) | Self::WatermarkFilter(_) => {
                Err(broken("state that stays with the leader is never sharded"))
            }
        }
    }

    /// The states of two shards as one. But for event-time windows, shards differ only in the rows of their lists.
    pub fn merged(mut self, mut other: Self) -> Result<Self> {
        match &mut self {
            Self::Slices(own) => {
                if let Self::Slices(other) = &mut other {
                    own.align(other);
                }
            }
            Self::Sessions(own) => {
                if let Self::Sessions(other) = &other {
                    own.closed = own.closed.max(other.closed);
                }
            }
            Self::Window(_)
            | Self::Aggregate(_)
            | Self::Compare(_)
            | Self::ChangelogScan(_)
            | Self::RetractableAggregate(_)
            | Self::Join(_)
            | Self::Groups(_)
            | Self::Closure(_)
            | Self::TopN(_)
            | Self::WatermarkFilter(_)
            | Self::Table(_) => {}
        }
        let own_lists = self.lists()?;
        let other_lists = other.lists()?;
        if own_lists.len() != other_lists.len() {
            return Err(broken("all shards of an operator save the same lists of chunks"));
        }
        for (own, other) in own_lists.into_iter().zip(other_lists) {
            own.append(other);
        }
        Ok(self)
    }
}
