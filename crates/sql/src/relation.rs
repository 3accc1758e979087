//! Plans Tidemill's own functions in `FROM`: the windows, `CHANGES`, `LATE`, `ON_TIME` and `REJECTED`.
//!
//! DataFusion offers each relation to [`TemporalPlanner`] first. A call of one of these becomes a [`Temporal`] node, or
//! for `REJECTED` a scan, and any other relation is left to DataFusion.

use std::sync::Arc;

use datafusion::common::{Column, Result as DfResult};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, Spanned, TableFactor};
use tidemill_common::units::{NANOS_PER_MS, format_duration, parse_duration};
use tidemill_common::{Error, Kind, Place, Result};

use crate::temporal::{BOUNDS, OP};
use crate::{EventCall, EventWindow, Extent, Input, InputKind, Passes, Temporal, TemporalKind};

pub(crate) const FUNCTIONS: [&str; 9] =
    ["sliding", "running", "changes", "rejected", "tumble", "hop", "session", "late", "on_time"];

/// The schemas in which the planner looks up `REJECTED(name)` and `REJECTED(sink.name)`. No SQL can spell them.
pub(crate) const REJECTED_BY_ANY: &str = "\0rejected";
pub(crate) const REJECTED_BY_SINK: &str = "\0rejected by sink";

/// The most windows that a row may be in.
const MOST_HOPS: i64 = 10_000;

#[derive(Debug)]
pub(crate) struct TemporalPlanner;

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
            let call = TemporalCall { context, place };
            if let Some(plan) = call.plan(&name.to_string(), &arguments).map_err(|e| e.at(place))? {
                let planned = PlannedRelation::new(plan, alias.clone());
                return Ok(RelationPlanning::Planned(Box::new(planned)));
            }
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

struct TemporalCall<'a> {
    context: &'a mut dyn RelationPlannerContext,
    place: Option<Place>,
}

impl TemporalCall<'_> {
    /// Plans a call of one of our functions; `None` leaves the name to DataFusion.
    fn plan(mut self, name: &str, arguments: &[&ast::Expr]) -> Result<Option<LogicalPlan>> {
        let name = name.to_uppercase();
        let usage = |form: &str| Err(Kind::Sql.error(format!("{name} is written {name}({form})")));
        let (kind, input) = match (name.as_str(), arguments) {
            ("SLIDING", [input, width, slide @ ..]) if slide.len() <= 1 => {
                let width = length(width)?;
                let slide = slide.first().map(|e| length(e));
                let extent = Extent::Sliding { width, slide: slide.transpose()? };
                (TemporalKind::Window(extent), self.relation(input)?)
            }
            ("RUNNING", [input]) => (TemporalKind::Window(Extent::Running), self.relation(input)?),
            ("CHANGES", [input]) => (TemporalKind::Changes, free_names(self.relation(input)?, &[OP])?),
            ("TUMBLE", [input, time, size]) => self.event(input, time, &[], hop(size, size)?)?,
            ("HOP", [input, time, slide, size]) => self.event(input, time, &[], hop(slide, size)?)?,
            ("SESSION", [input, time, gap, keys @ ..]) => {
                self.event(input, time, keys, EventWindow::Session { gap: length(gap)? * NANOS_PER_MS })?
            }
            ("LATE", [input]) => (TemporalKind::Lateness(Passes::Late), self.relation(input)?),
            ("ON_TIME", [input]) => (TemporalKind::Lateness(Passes::OnTime), self.relation(input)?),
            ("REJECTED", [input]) => return self.rejected(input).map(Some),
            ("SLIDING", _) => return usage("relation, width [, slide]"),
            ("TUMBLE", _) => return usage("relation, time column, size"),
            ("HOP", _) => return usage("relation, time column, slide, size"),
            ("SESSION", _) => return usage("relation, time column, gap [, key ...]"),
            ("RUNNING" | "CHANGES" | "LATE" | "ON_TIME", _) => return usage("relation"),
            ("REJECTED", _) => return usage("stream, query or sink"),
            _ => return Ok(None),
        };
        Temporal::plan(kind, input, self.place).map(Some)
    }

    fn event(
        &mut self,
        input: &ast::Expr,
        time: &ast::Expr,
        keys: &[&ast::Expr],
        window: EventWindow,
    ) -> Result<(TemporalKind, LogicalPlan)> {
        let input = self.relation(input)?;
        let mut position = |name: &ast::Expr| {
            let place = Place::of(name.span().start);
            let expr =
                self.context.sql_to_expr(name.clone(), input.schema()).map_err(|error| Error::from(error).at(place))?;
            let position = expr.try_as_col().and_then(|column| input.schema().maybe_index_of_column(column));
            position.ok_or_else(|| {
                Kind::Sql
                    .error(format!("expected a column's name, found {name}"))
                    .hint("compute it in a subquery")
                    .at(place)
            })
        };
        let time = position(time)?;
        let keys = keys.iter().map(|key| position(key)).collect::<Result<_>>()?;
        Ok((TemporalKind::Event(EventCall { window, time, keys }), free_names(input, &BOUNDS)?))
    }

    /// `REJECTED` of a query or a sink, if `name` is one.
    fn rejected_by(&mut self, name: &ast::Expr) -> Result<Option<LogicalPlan>> {
        let (schema, name) = match name {
            ast::Expr::Identifier(name) => (REJECTED_BY_ANY, name),
            ast::Expr::CompoundIdentifier(parts) => match &parts[..] {
                [kind, name] if kind.value.eq_ignore_ascii_case("sink") => (REJECTED_BY_SINK, name),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        let name = self.context.normalize_ident(name.clone());
        let reference = datafusion::common::TableReference::partial(schema, name.as_str());
        match self.context.context_provider().get_table_source(reference) {
            Ok(source) => {
                let name = datafusion::common::TableReference::bare(name);
                Ok(Some(LogicalPlanBuilder::scan(name, source, None)?.build()?))
            }
            Err(_) if schema == REJECTED_BY_SINK => Err(Kind::Sql.error(format!("there is no sink named {name}"))),
            Err(_) => Ok(None),
        }
    }

    fn rejected(&mut self, stream: &ast::Expr) -> Result<LogicalPlan> {
        if let Some(plan) = self.rejected_by(stream)? {
            return Ok(plan);
        }
        let plan = self.relation(stream)?;
        let Some(input) = Input::of(&plan).filter(|input| input.kind == InputKind::Stream) else {
            return Err(Kind::Sql.error(format!("REJECTED takes a stream, a query or a sink, and {stream} is not one")));
        };
        let kind = InputKind::Rejected;
        let schema = tidemill_common::rejected_schema();
        let name = datafusion::common::TableReference::bare(input.name.as_str());
        let source = Arc::new(Input { kind, schema, event_times: Vec::new(), ..input.clone() });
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
            ast::Expr::CompoundIdentifier(parts) => table(parts.clone().into(), None),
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

/// Where the input has a column that the function adds, the input's moves to `name_1`, or the next free name.
pub(crate) fn free_names(input: LogicalPlan, added: &[&str]) -> Result<LogicalPlan> {
    let schema = Arc::clone(input.schema());
    if !added.iter().any(|name| schema.has_column_with_unqualified_name(name)) {
        return Ok(input);
    }
    let columns = schema.iter().map(|(owner, field)| {
        let column = Expr::Column(Column::from((owner, field)));
        let mut names = (1..).map(|n| format!("{}_{n}", field.name()));
        match names.find(|name| !schema.has_column_with_unqualified_name(name)) {
            Some(free) if added.contains(&field.name().as_str()) => column.alias_qualified(owner.cloned(), free),
            _ => column,
        }
    });
    Ok(LogicalPlanBuilder::from(input).project(columns)?.build()?)
}

fn hop(slide: &ast::Expr, size: &ast::Expr) -> Result<EventWindow> {
    let slide = length(slide)?;
    let size = length(size)?;
    if size / slide > MOST_HOPS {
        let hops = size / slide;
        let [slide, size] = [slide, size].map(format_duration);
        return Err(Kind::Sql
            .error(format!(
                "a size of {size} with a slide of {slide} puts each row in {hops} windows, and the most is {MOST_HOPS}"
            ))
            .hint("the slide comes first: HOP(relation, time column, slide, size)"));
    }
    Ok(EventWindow::Hop { slide: slide * NANOS_PER_MS, size: size * NANOS_PER_MS })
}

fn length(expr: &ast::Expr) -> Result<i64> {
    match duration(expr)? {
        0 => Err(Kind::Sql.error("a window's lengths must be more than zero").at(Place::of(expr.span().start))),
        ms => Ok(ms),
    }
}

/// Reads `INTERVAL '30 seconds'`, `INTERVAL '30' SECOND` or `'30 seconds'`.
pub(crate) fn duration(expr: &ast::Expr) -> Result<i64> {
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
    let ms = parse_duration(&text.unwrap_or_else(|| expr.to_string()));
    ms.map_err(|error| Error { kind: Kind::Sql, ..error }.at(Place::of(expr.span().start)))
}
