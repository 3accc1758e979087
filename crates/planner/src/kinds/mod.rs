//! The kinds of node. Each module has a kind's spec, and its answers to the questions in [`contract`].
//!
//! A new kind needs a module here, a variant of [`Op`], and a rule in `rules` that produces it. A spec names columns by
//! their position.

pub(crate) mod aggregate;
pub(crate) mod changes;
mod closure;
pub(crate) mod contract;
pub(crate) mod event_time_window;
pub(crate) mod fragment;
pub(crate) mod groups;
pub(crate) mod input;
pub(crate) mod join;
pub(crate) mod top_n;
pub(crate) mod watermark_filter;
mod window;

use tidemill_sql::{Closure, Extent, Input};

use aggregate::{PaneAggregateSpec, RetractableAggregateSpec};
use changes::{ChangesSpec, CompareSpec, DifferenceSpec};
use contract::NodeKind;
use event_time_window::EventTimeWindowSpec;
use fragment::Fragment;
use groups::GroupsSpec;
use input::ChangelogScanSpec;
use join::JoinSpec;
use top_n::TopNSpec;
use watermark_filter::WatermarkFilterSpec;

/// What a node does.
#[derive(Debug)]
pub enum Op {
    Input(Input),
    ChangelogScan(ChangelogScanSpec),
    Fragment(Fragment),
    Window(Extent),
    Aggregate(PaneAggregateSpec),
    RetractableAggregate(RetractableAggregateSpec),
    Groups(GroupsSpec),
    Join(JoinSpec),
    TopN(TopNSpec),
    WatermarkFilter(WatermarkFilterSpec),
    EventTimeWindow(EventTimeWindowSpec),
    Closure(Closure),
    Changes(ChangesSpec),
    /// `CHANGES` of a recomputed relation.
    Compare,
    /// The changelog of a recomputed relation.
    Difference,
}

impl Op {
    pub(crate) fn kind(&self) -> &dyn NodeKind {
        match self {
            Self::Input(spec) => spec,
            Self::ChangelogScan(spec) => spec,
            Self::Fragment(spec) => spec,
            Self::Window(spec) => spec,
            Self::Aggregate(spec) => spec,
            Self::RetractableAggregate(spec) => spec,
            Self::Groups(spec) => spec,
            Self::Join(spec) => spec,
            Self::TopN(spec) => spec,
            Self::WatermarkFilter(spec) => spec,
            Self::EventTimeWindow(spec) => spec,
            Self::Closure(spec) => spec,
            Self::Changes(spec) => spec,
            Self::Compare => &CompareSpec,
            Self::Difference => &DifferenceSpec,
        }
    }

    /// The stream, table or query that it reads, as rows or as a changelog.
    pub fn source(&self) -> Option<&Input> {
        self.kind().source()
    }
}
