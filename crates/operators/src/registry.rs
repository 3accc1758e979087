//! The list of operators: which one runs each kind of node, and under which name its state is stored.
//!
//! A new operator is added here. `build` and `parts` have no wildcard, so the compiler names what is missing.

use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_planner::Op;
use tidemill_sql::EventWindow;
use tidemill_state::{KeyGroups, SavedStore};

use crate::Rows;
use crate::aggregate::retractable::{EarlierRetractableState, RetractableAggregate};
use crate::aggregate::{Aggregate, AggregateState, EarlierAggregateState, fold_places};
use crate::cache::SavedStores;
use crate::changelog_scan::{ChangelogScan, ChangelogScanState};
use crate::changes::Compare;
use crate::closure::StatefulClosure;
use crate::event::{
    EarlierSessionsState, Sessions, SessionsState, Slices, SlicesState, WatermarkFilter, WatermarkFilterState,
};
use crate::groups::Groups;
use crate::history::{HistoryState, StartedHistory};
use crate::invariant::broken;
use crate::join::{Join, LookupJoin};
use crate::operator::{NodeSetup, Operator, Persistent, Upgradable};
use crate::table::TableContents;
use crate::top_n::TopN;
use crate::window::{EarlierWindowState, Window, WindowState};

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
    #[serde(rename = "window_rows")]
    Window(WindowState),
    #[serde(rename = "keyed_aggregate")]
    Aggregate(AggregateState),
    /// The rows of the previous evaluation.
    Compare(Rows),
    #[serde(rename = "follow")]
    ChangelogScan(ChangelogScanState),
    RetractableAggregate(SavedStores),
    #[serde(rename = "keyed_join")]
    Join(SavedStores),
    #[serde(rename = "keyed_groups")]
    Groups(SavedStores),
    #[serde(rename = "keyed_closure")]
    Closure(SavedStores),
    TopN(SavedStores),
    #[serde(rename = "gate")]
    WatermarkFilter(WatermarkFilterState),
    Slices(SlicesState),
    #[serde(rename = "keyed_sessions")]
    Sessions(SessionsState),
    /// The state of each shard of a join or a retractable aggregate, in the order of their key groups.
    Shards(Vec<OperatorState>),
    /// It only travels to executors, and is in no checkpoint.
    Table(TableContents),

    // Formats 1 and 2 wrote these. They are read, and the next save has the operator's present form.
    #[serde(rename = "window")]
    EarlierWindow(EarlierWindowState),
    #[serde(rename = "aggregate")]
    EarlierAggregate(EarlierAggregateState),
    #[serde(rename = "tally")]
    EarlierRetractableAggregate(EarlierRetractableState),
    #[serde(rename = "join")]
    EarlierJoin(HistoryState),
    #[serde(rename = "groups")]
    EarlierGroups(StartedHistory),
    #[serde(rename = "closure")]
    EarlierClosure(StartedHistory),
    #[serde(rename = "top")]
    EarlierTopN(HistoryState),
    #[serde(rename = "sessions")]
    EarlierSessions(EarlierSessionsState),
}

/// An operator of any type, as a circuit holds it. This is [`Persistent`] with the type of the state erased.
pub(crate) trait StoredOperator: Operator {
    fn save_state(&mut self) -> Result<OperatorState>;

    /// Fails if `saved` is the state of another kind of operator.
    fn restore_state(&mut self, saved: &OperatorState) -> Result<()>;
}

/// Pairs each operator with the variant of [`OperatorState`] that holds its state, and any that earlier formats had.
macro_rules! stored_as {
    ($($operator:ident => $variant:ident $(or $earlier:ident)?,)*) => {$(
        impl StoredOperator for $operator {
            fn save_state(&mut self) -> Result<OperatorState> {
                self.save().map(OperatorState::$variant)
            }

            fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
                match saved {
                    OperatorState::$variant(state) => self.restore(state),
                    $(OperatorState::$earlier(state) => self.upgrade(state),)?
                    _ => Err(broken(concat!("the state for a ", stringify!($operator), " operator was saved by one"))),
                }
            }
        }
    )*};
}

stored_as! {
    Window => Window or EarlierWindow,
    Aggregate => Aggregate or EarlierAggregate,
    Compare => Compare,
    ChangelogScan => ChangelogScan,
    RetractableAggregate => RetractableAggregate or EarlierRetractableAggregate,
    Join => Join or EarlierJoin,
    LookupJoin => Join or EarlierJoin,
    Groups => Groups or EarlierGroups,
    StatefulClosure => Closure or EarlierClosure,
    TopN => TopN or EarlierTopN,
    WatermarkFilter => WatermarkFilter,
    Slices => Slices,
    Sessions => Sessions or EarlierSessions,
}

/// The parts of an operator's state that a cluster partitions by key.
#[derive(Default)]
pub(crate) struct StateParts<'a> {
    pub stores: &'a mut [SavedStore],
    pub lists: Vec<&'a mut Rows>,
}

impl OperatorState {
    /// This state, which a node `old` has just saved, as that of a node `new` with the same identity. `None` if it is
    /// an aggregate's, and lacks a fold.
    pub fn migrated(&self, old: &Op, new: &Op) -> Option<Self> {
        let mut migrated = self.clone();
        match (&mut migrated, old, new) {
            (Self::Aggregate(state), Op::Aggregate(old), Op::Aggregate(new)) => {
                state.keyed.folds = Some(fold_places(&old.0, &new.0)?);
            }
            (Self::RetractableAggregate(state), Op::RetractableAggregate(old), Op::RetractableAggregate(new)) => {
                state.folds = Some(fold_places(&old.0, &new.0)?);
            }
            (Self::Aggregate(_) | Self::RetractableAggregate(_), ..) => return None,
            (Self::Shards(shards), ..) => {
                for shard in shards {
                    *shard = shard.migrated(old, new)?;
                }
            }
            _ => {}
        }
        Some(migrated)
    }

    /// The state of each of the shards that one process had.
    pub fn shards(&self) -> &[Self] {
        match self {
            Self::Shards(shards) => shards,
            whole => std::slice::from_ref(whole),
        }
    }

    /// The same state as that of one operator with all the keys.
    pub fn united(self) -> Result<Self> {
        let Self::Shards(shards) = self else { return Ok(self) };
        let mut shards = shards.into_iter();
        let first = shards.next().ok_or_else(|| broken("saved state has at least one shard"))?;
        shards.try_fold(first, Self::merged)
    }

    /// Has its stores open with only the keys of `share`.
    pub fn restrict(&mut self, share: KeyGroups) -> Result<()> {
        for store in self.parts()?.stores {
            store.restrict(share);
        }
        Ok(())
    }

    pub fn parts(&mut self) -> Result<StateParts<'_>> {
        let lists = match self {
            Self::Aggregate(state) => {
                let (stores, lists) = state.parts();
                return Ok(StateParts { stores, lists });
            }
            Self::Shards(_) => return Err(broken("the shards of one process are united before they are divided")),
            Self::Sessions(SessionsState { keyed, .. })
            | Self::RetractableAggregate(keyed)
            | Self::Join(keyed)
            | Self::Groups(keyed)
            | Self::Closure(keyed)
            | Self::TopN(keyed) => return Ok(StateParts { stores: &mut keyed.stores, lists: Vec::new() }),
            Self::Table(contents) => {
                let (stores, lists) = contents.parts();
                return Ok(StateParts { stores, lists });
            }
            Self::Slices(state) => state.lists(),
            Self::Compare(rows) => vec![rows],
            Self::EarlierAggregate(state) => state.lists(),
            Self::EarlierRetractableAggregate(state) => state.lists(),
            Self::EarlierJoin(rows)
            | Self::EarlierTopN(rows)
            | Self::EarlierGroups(StartedHistory { rows, .. })
            | Self::EarlierClosure(StartedHistory { rows, .. })
            | Self::EarlierSessions(EarlierSessionsState { rows, .. }) => rows.lists(),
            Self::Window(_) | Self::EarlierWindow(_) | Self::ChangelogScan(_) | Self::WatermarkFilter(_) => {
                return Err(broken("state that stays with the leader is never sharded"));
            }
        };
        Ok(StateParts { lists, ..StateParts::default() })
    }

    /// The states of two shards as one. Once they are aligned, shards differ only in their parts.
    pub fn merged(mut self, mut other: Self) -> Result<Self> {
        match (&mut self, &mut other) {
            (Self::Aggregate(own), Self::Aggregate(other)) => own.align(other),
            (Self::Slices(own), Self::Slices(other)) => own.align(other),
            (Self::Sessions(own), Self::Sessions(other)) => own.align(other),
            _ => {}
        }
        let own = self.parts()?;
        let others = other.parts()?;
        if own.lists.len() != others.lists.len() || own.stores.len() != others.stores.len() {
            return Err(broken("all shards of an operator save the same stores and lists of chunks"));
        }
        for (own, other) in own.lists.into_iter().zip(others.lists) {
            own.append(other);
        }
        for (own, other) in own.stores.iter_mut().zip(others.stores) {
            own.absorb(other);
        }
        Ok(self)
    }
}
