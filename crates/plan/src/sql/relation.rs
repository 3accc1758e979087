//! The relations that only exist in time: inputs, and the functions of `FROM` that look back.
//! They stay in the logical plan as markers until it is compiled into a flow.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result as DfResult};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, LogicalPlanBuilder, TableSource, UserDefinedLogicalNodeCore,
};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, Spanned, TableFactor};

use crate::flow::Period;
use crate::units::{format_duration, parse_duration};
use crate::{Error, Kind, Place, Result};

/// The functions of `FROM` that this module plans.
pub(super) const FUNCTIONS: [&str; 4] = ["sliding", "running", "changes", "rejected"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum InputKind {
    Stream,
    /// A stream's unreadable records.
    Rejected,
    Query,
    Table,
}

/// Something in the catalog that has rows in each batch.
#[derive(Clone, Debug)]
pub struct Input {
    pub id: u64,
    pub name: String,
    pub kind: InputKind,
    pub schema: SchemaRef,
    /// `None` for a table, which fits any period.
    pub period: Option<Period>,
}

impl Input {
    pub fn rejected_schema() -> SchemaRef {
        let text = |name| Field::new(name, DataType::Utf8View, true);
        Arc::new(arrow::datatypes::Schema::new(vec![text("raw"), text("error"), text("origin")]))
    }

    pub(crate) fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::TableScan(scan) = plan else { return None };
        (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
    }
}

impl TableSource for Input {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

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

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd)]
pub(crate) enum TemporalKind {
    Window(Extent),
    Changes,
}

/// `SLIDING`, `RUNNING` or `CHANGES` of `input`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Temporal {
    pub kind: TemporalKind,
    pub input: LogicalPlan,
    pub place: Option<Place>,
    schema: DFSchemaRef,
}

impl Temporal {
    fn new(kind: TemporalKind, input: LogicalPlan, place: Option<Place>) -> DfResult<Self> {
        let mut fields: Vec<_> =
            input.schema().iter().map(|(owner, field)| (owner.cloned(), Arc::clone(field))).collect();
        if kind == TemporalKind::Changes {
            let owner = fields.first().and_then(|(owner, _)| owner.clone());
            let owner = owner.filter(|owner| fields.iter().all(|(o, _)| o.as_ref() == Some(owner)));
            fields.push((owner, Arc::new(Field::new("_op", DataType::Utf8View, false))));
        }
        // A new schema, because a key of one batch is no key of a window of batches.
        let schema = Arc::new(DFSchema::new_with_metadata(fields, Default::default())?);
        Ok(Self { kind, input, place, schema })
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
            TemporalKind::Changes => f.write_str("CHANGES"),
        }
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> DfResult<Self> {
        Self::new(self.kind.clone(), inputs.pop().unwrap_or_default(), self.place)
    }
}

#[derive(Debug)]
pub(super) struct TemporalPlanner;

impl RelationPlanner for TemporalPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> DfResult<RelationPlanning> {
        if let TableFactor::Table { name, alias, args: Some(args), .. } = &relation {
            let place = Place::of(name.span().start);
            let arguments = args.args.iter().map(|argument| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr),
                _ => None,
            });
            let arguments: Vec<_> = arguments.collect::<Option<_>>().unwrap_or_default();
            let call = Call { context, place };
            if let Some(plan) = call.plan(&name.to_string(), &arguments).map_err(|e| e.at(place))? {
                let planned = PlannedRelation::new(plan, alias.clone());
                return Ok(RelationPlanning::Planned(Box::new(planned)));
            }
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

struct Call<'a> {
    context: &'a mut dyn RelationPlannerContext,
    place: Option<Place>,
}

impl Call<'_> {
    /// Plans a call of one of our functions; `None` leaves the name to DataFusion.
    fn plan(mut self, name: &str, arguments: &[&ast::Expr]) -> Result<Option<LogicalPlan>> {
        let name = name.to_uppercase();
        let usage = |form: &str| Err(Kind::Sql.error(format!("{name} is written {name}({form})")));
        let (kind, input) = match (name.as_str(), arguments) {
            ("SLIDING", [input, width, slide @ ..]) if slide.len() <= 1 => {
                let (width, slide) = (duration(width)?, slide.first().map(|e| duration(e)));
                let extent = Extent::Sliding { width, slide: slide.transpose()? };
                (TemporalKind::Window(extent), self.relation(input)?)
            }
            ("RUNNING", [input]) => (TemporalKind::Window(Extent::Running), self.relation(input)?),
            ("CHANGES", [input]) => (TemporalKind::Changes, free_op_name(self.relation(input)?)?),
            ("REJECTED", [input]) => return self.rejected(input).map(Some),
            ("SLIDING", _) => return usage("relation, width [, slide]"),
            ("RUNNING" | "CHANGES", _) => return usage("relation"),
            ("REJECTED", _) => return usage("stream"),
            _ => return Ok(None),
        };
        let node = Arc::new(Temporal::new(kind, input, self.place)?);
        Ok(Some(LogicalPlan::Extension(Extension { node })))
    }

    fn rejected(&mut self, stream: &ast::Expr) -> Result<LogicalPlan> {
        let plan = self.relation(stream)?;
        let Some(input) = Input::of(&plan).filter(|input| input.kind == InputKind::Stream) else {
            return Err(Kind::Sql.error(format!("REJECTED takes a stream, and {stream} is not one")));
        };
        let (kind, schema) = (InputKind::Rejected, Input::rejected_schema());
        let name = datafusion::common::TableReference::bare(input.name.as_str());
        let source = Arc::new(Input { kind, schema, ..input.clone() });
        Ok(LogicalPlanBuilder::scan(name, source, None)?.build()?)
    }

    /// The parser reads an argument as an expression; this plans it as the relation that it names.
    fn relation(&mut self, argument: &ast::Expr) -> Result<LogicalPlan> {
        let table = |name, args| TableFactor::Table {
            name,
            args,
            alias: None,
            with_hints: Vec::new(),
            version: None,
            with_ordinality: false,
            partitions: Vec::new(),
            json_path: None,
            sample: None,
            index_hints: Vec::new(),
        };
        let derived = |query: &ast::Query| TableFactor::Derived {
            lateral: false,
            subquery: Box::new(query.clone()),
            alias: None,
            sample: None,
        };
        let factor = match argument {
            ast::Expr::Nested(inner) => return self.relation(inner),
            ast::Expr::Identifier(name) => table(vec![name.clone()].into(), None),
            ast::Expr::Subquery(query) => derived(query),
            ast::Expr::Function(call) => match &call.args {
                ast::FunctionArguments::List(list) => {
                    let args = ast::TableFunctionArgs { args: list.args.clone(), settings: None };
                    table(call.name.clone(), Some(args))
                }
                // The parser takes some plain names, such as `user`, for calls.
                ast::FunctionArguments::None => table(call.name.clone(), None),
                ast::FunctionArguments::Subquery(query) => derived(query),
            },
            other => {
                return Err(Kind::Sql
                    .error(format!("expected a relation, found {other}"))
                    .hint("give a name without quotes, or a SELECT in parentheses")
                    .at(Place::of(other.span().start)));
            }
        };
        Ok(self.context.plan(factor)?)
    }
}

/// `CHANGES` of changes has two `_op` columns; the inner one moves to `_op_1`, or the next free name.
fn free_op_name(input: LogicalPlan) -> Result<LogicalPlan> {
    let schema = Arc::clone(input.schema());
    if !schema.has_column_with_unqualified_name("_op") {
        return Ok(input);
    }
    let mut names = (1..).map(|n| format!("_op_{n}"));
    let free = names.find(|name| !schema.has_column_with_unqualified_name(name)).unwrap_or_default();
    let columns = schema.iter().map(|(owner, field)| {
        let column = Expr::Column(Column::from((owner, field)));
        if field.name() == "_op" { column.alias_qualified(owner.cloned(), &free) } else { column }
    });
    Ok(LogicalPlanBuilder::from(input).project(columns)?.build()?)
}

/// Reads `INTERVAL '30 seconds'`, `INTERVAL '30' SECOND` or `'30 seconds'`.
fn duration(expr: &ast::Expr) -> Result<i64> {
    let literal = |expr: &ast::Expr| match expr {
        ast::Expr::Value(value) => match &value.value {
            ast::Value::Number(digits, _) => Some(digits.clone()),
            other => other.clone().into_string(),
        },
        _ => None,
    };
    let text = match expr {
        ast::Expr::Interval(interval) if interval.last_field.is_none() => {
            let unit = interval.leading_field.as_ref().map(|unit| format!(" {unit}"));
            literal(&interval.value).map(|text| text + &unit.unwrap_or_default())
        }
        other => literal(other),
    };
    let ms = match parse_duration(&text.unwrap_or_else(|| expr.to_string())) {
        Ok(0) => Err(Kind::Sql.error("a window's width and slide must be more than zero")),
        other => other,
    };
    ms.map_err(|error| Error { kind: Kind::Sql, ..error }.at(Place::of(expr.span().start)))
}
