//! The relations that look back in time. They stay in the logical plan as extension nodes until it is
//! compiled into a flow.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::{DFSchema, DFSchemaRef, Result as DfResult};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, SortExpr, UserDefinedLogicalNodeCore};
use tidemill_common::units::{NANOS_PER_MS, format_duration};
use tidemill_common::{Place, Result};

pub(crate) const OP: &str = "_op";
pub(crate) const BOUNDS: [&str; 2] = ["window_start", "window_end"];

/// How long a row stays in a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub enum Extent {
    /// For its own batch.
    Batch,
    Sliding {
        width: i64,
        slide: Option<i64>,
    },
    Running,
}

/// Which rows a watermark filter lets through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub enum Passes {
    Late,
    OnTime,
    /// The rows that some open window takes, with two more columns in nanoseconds: their event time,
    /// and the start of their slice, which is a stretch of time that no window divides.
    Open(EventWindow),
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Batch => f.write_str("one batch"),
            Self::Running => f.write_str("RUNNING"),
            Self::Sliding { width, slide } => {
                write!(f, "SLIDING {}", format_duration(width))?;
                slide.map_or(Ok(()), |slide| write!(f, " every {}", format_duration(slide)))
            }
        }
    }
}

/// An event-time window, with lengths in nanoseconds. A tumbling window is one that hops by its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub enum EventWindow {
    Hop { slide: i64, size: i64 },
    Session { gap: i64 },
}

impl fmt::Display for EventWindow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |length: i64| format_duration(length / NANOS_PER_MS);
        match *self {
            Self::Hop { slide, size } if slide == size => write!(f, "TUMBLE {}", text(size)),
            Self::Hop { slide, size } => write!(f, "HOP {} every {}", text(size), text(slide)),
            Self::Session { gap } => write!(f, "SESSION with a gap of {}", text(gap)),
        }
    }
}

/// A call of `TUMBLE`, `HOP` or `SESSION`. Columns are given by their position in the input.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub struct EventCall {
    pub window: EventWindow,
    pub time: usize,
    pub keys: Vec<usize>,
}

/// For each value of `keys`, `fetch` rows after the first `skip`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub struct Ranking {
    pub keys: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub skip: usize,
    pub fetch: usize,
    /// The name of an added column that numbers them.
    pub number: Option<String>,
}

impl fmt::Display for Ranking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys: Vec<String> = self.keys.iter().map(Expr::to_string).collect();
        let order: Vec<String> = self.order.iter().map(SortExpr::to_string).collect();
        write!(f, "Top: skip={}, fetch={}, per=[{}], by=[{}]", self.skip, self.fetch, keys.join(", "), order.join(", "))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub enum TemporalKind {
    Window(Extent),
    Changes,
    Event(EventCall),
    Lateness(Passes),
    /// Made by the compiler, for the first rows of a maintained relation.
    Top(Box<Ranking>),
}

impl TemporalKind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Window(Extent::Running) => "RUNNING",
            Self::Window(_) => "SLIDING",
            Self::Changes => "CHANGES",
            Self::Event(EventCall { window: EventWindow::Hop { slide, size }, .. }) if slide == size => "TUMBLE",
            Self::Event(EventCall { window: EventWindow::Hop { .. }, .. }) => "HOP",
            Self::Event(_) => "SESSION",
            Self::Lateness(Passes::Late) => "LATE",
            Self::Lateness(_) => "ON_TIME",
            Self::Top(_) => "LIMIT",
        }
    }
}

/// The plan node of a relation that depends on earlier batches or on the watermark. DataFusion cannot run it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Temporal {
    pub kind: TemporalKind,
    pub input: LogicalPlan,
    pub place: Option<Place>,
    schema: DFSchemaRef,
}

impl Temporal {
    fn new(kind: TemporalKind, input: LogicalPlan, place: Option<Place>) -> DfResult<Self> {
        let mut fields: Vec<_> =
            input.schema().iter().map(|(owner, field)| (owner.cloned(), Arc::clone(field))).collect();
        let owner = fields.first().and_then(|(owner, _)| owner.clone());
        let owner = owner.filter(|owner| fields.iter().all(|(o, _)| o.as_ref() == Some(owner)));
        let field = |name: &str, data_type: DataType| Arc::new(Field::new(name, data_type, false));
        match &kind {
            TemporalKind::Changes => {
                // After a replacement, it may delete a row that an earlier definition gave.
                for (_, field) in &mut fields {
                    *field = Arc::new(field.as_ref().clone().with_nullable(true));
                }
                fields.push((owner, field(OP, DataType::Utf8View)));
            }
            TemporalKind::Event(call) => {
                let zone = if let DataType::Timestamp(_, zone) = fields[call.time].1.data_type() {
                    zone.clone()
                } else {
                    None
                };
                fields.extend(
                    BOUNDS.map(|name| {
                        (owner.clone(), field(name, DataType::Timestamp(TimeUnit::Nanosecond, zone.clone())))
                    }),
                );
            }
            TemporalKind::Top(top) => {
                if let Some(name) = &top.number {
                    fields.push((None, field(name, DataType::UInt64)));
                }
            }
            TemporalKind::Window(_) | TemporalKind::Lateness(_) => {}
        }
        // The input's functional dependencies are dropped, since a key of one batch is no key of a window of batches.
        let schema = Arc::new(DFSchema::new_with_metadata(fields, Default::default())?);
        Ok(Self { kind, input, place, schema })
    }

    pub fn plan(kind: TemporalKind, input: LogicalPlan, place: Option<Place>) -> Result<LogicalPlan> {
        Ok(LogicalPlan::Extension(Extension { node: Arc::new(Self::new(kind, input, place)?) }))
    }

    /// For an event-time window, the type of its bounds.
    pub fn bound_type(&self) -> DataType {
        self.schema.field(self.schema.fields().len() - 1).data_type().clone()
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }
}

impl PartialOrd for Temporal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        let order = (&self.kind, &self.input).partial_cmp(&(&other.kind, &other.input));
        order.filter(|order| *order != Ordering::Equal || self == other)
    }
}

impl UserDefinedLogicalNodeCore for Temporal {
    fn name(&self) -> &str {
        "Temporal"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            TemporalKind::Window(extent) => write!(f, "{extent}"),
            TemporalKind::Event(call) => write!(f, "{} on {} by {:?}", call.window, call.time, call.keys),
            TemporalKind::Top(ranking) => write!(f, "{ranking}"),
            other => f.write_str(other.name()),
        }
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> DfResult<Self> {
        Self::new(self.kind.clone(), inputs.pop().unwrap_or_default(), self.place)
    }
}
