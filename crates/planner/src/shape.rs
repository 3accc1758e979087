//! What a program's query must keep for its stored state and results to fit. It is stored, so it uses
//! only words of our own, and they never change.

use arrow::datatypes::DataType;
use tidemill_sql::{EventWindow, Extent};

use crate::{Flow, FoldKind, Node, Op};

fn type_word(data_type: &DataType) -> String {
    use DataType as T;
    let width = data_type.primitive_width().unwrap_or(0);
    match data_type {
        T::Struct(fields) => {
            let named = fields.iter().map(|field| format!("{}:{}", field.name(), type_word(field.data_type())));
            format!("({})", named.collect::<Vec<_>>().join(" "))
        }
        T::List(item) | T::LargeList(item) | T::Map(item, _) => format!("[{}]", type_word(item.data_type())),
        T::Dictionary(_, values) => type_word(values),
        _ if data_type.is_string() => "text".into(),
        _ if data_type.is_unsigned_integer() => format!("uint{width}"),
        _ if data_type.is_integer() => format!("int{width}"),
        _ if data_type.is_floating() => format!("float{width}"),
        T::Date32 | T::Date64 => "date".into(),
        T::Timestamp(..) => "timestamp".into(),
        T::Time32(_) | T::Time64(_) => "time".into(),
        T::Duration(_) | T::Interval(_) => "interval".into(),
        T::Decimal128(digits, scale) | T::Decimal256(digits, scale) => format!("decimal{digits}.{scale}"),
        T::Boolean => "bool".into(),
        _ => "other".into(),
    }
}

/// Columns go by position, and the fields within them by name.
fn columns(schema: &arrow::datatypes::Schema) -> String {
    format!("({})", schema.fields().iter().map(|field| type_word(field.data_type())).collect::<Vec<_>>().join(" "))
}

fn extent_word(extent: &Extent) -> String {
    match extent {
        Extent::Batch => "batch".into(),
        Extent::Running => "running".into(),
        Extent::Sliding { width, slide } => format!("{width}/{}", slide.unwrap_or(0)),
    }
}

fn state_word(node: &Node) -> Option<String> {
    Some(match &node.op {
        Op::Input(_) | Op::Fragment(_) | Op::Changes { .. } => return None,
        Op::Closure(closure) => format!("closure {}", columns(&closure.state.as_ref()?.schema)),
        Op::Window(extent) => format!("window {}", extent_word(extent)),
        Op::Aggregate(spec) | Op::RetractableAggregate(spec) => {
            let folds = spec.folds.iter().map(|fold| match fold.kind {
                FoldKind::Count => "count",
                FoldKind::Sum => "sum",
                FoldKind::Min => "min",
                FoldKind::Max => "max",
            });
            let extents: Vec<String> = spec.extents.iter().map(extent_word).collect();
            format!("aggregate {} {} {}", spec.keys, folds.collect::<Vec<_>>().join(" "), extents.join(" "))
        }
        Op::Groups(spec) => format!("groups {}", spec.keys),
        Op::Join(spec) => format!("join {}", spec.keys),
        Op::TopN(spec) => format!("top {} {} {}", spec.keys, spec.skip, spec.fetch),
        Op::EventTimeWindow(spec) => match spec.window {
            EventWindow::Hop { slide, size } => format!("hop {slide} {size}"),
            EventWindow::Session { gap } => format!("session {gap}"),
        },
        Op::WatermarkFilter(_) => "gate".into(),
        Op::ChangelogScan(..) => "follow".into(),
        Op::Difference | Op::Compare => "compare".into(),
    })
}

impl Flow {
    pub fn shape(&self) -> String {
        let nodes = self.nodes.iter().enumerate();
        let stateful =
            nodes.filter_map(|(id, node)| Some(format!("{id}: {} {}; ", state_word(node)?, columns(&node.schema))));
        stateful.chain([format!("{}: {}", self.root(), columns(&self.result().schema))]).collect()
    }
}
