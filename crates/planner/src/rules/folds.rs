//! Splits the common aggregates into folds: values per key that rows can be combined into.

use arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, lit, when};
use tidemill_sql::keys_of;

use crate::{AggregateOutput, Fold, FoldKind};

/// Collects the folds of an aggregate and the columns they read, sharing equal ones.
pub(super) struct Folds<'a> {
    schema: &'a DFSchema,
    /// Whether the call that is being added has `DISTINCT`.
    distinct: bool,
    pub columns: Vec<Expr>,
    pub folds: Vec<Fold>,
}

impl Folds<'_> {
    fn add(&mut self, kind: FoldKind, argument: Option<&Expr>, data_type: &DataType) -> usize {
        let column = argument.map(|expr| position_or_push(&mut self.columns, expr.clone()));
        let argument = argument.map(Expr::to_string).unwrap_or_default();
        let distinct = self.distinct && matches!(kind, FoldKind::Count | FoldKind::Sum);
        position_or_push(&mut self.folds, Fold { kind, column, data_type: data_type.clone(), argument, distinct })
    }

    fn count(&mut self, argument: Option<&Expr>) -> usize {
        self.add(FoldKind::Count, argument, &DataType::Int64)
    }

    fn call(&mut self, expr: &Expr, result: &DataType) -> Option<AggregateOutput> {
        use DataType::{Decimal128, Float64, Int64, UInt64};
        let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else { return None };
        let [argument] = call.params.args.as_slice() else { return None };
        let name = call.func.name();
        self.distinct = call.params.distinct;
        let data_type = argument.get_type(self.schema).ok()?;
        // These aggregates ignore NULL, so a FILTER is the same as a NULL argument.
        let argument = match &call.params.filter {
            Some(filter) => when(filter.as_ref().clone(), argument.clone()).end().ok()?,
            None => argument.clone(),
        };
        let is_constant = matches!(&argument, Expr::Literal(value, _) if !value.is_null());
        let counted = (!is_constant || self.distinct).then_some(&argument);
        let argument = Some(&argument);
        match (name, &data_type, result) {
            ("count", ..) => Some(AggregateOutput::Fold(self.count(counted))),
            ("sum", Int64 | UInt64 | Float64 | Decimal128(..), _) => {
                let sum = self.add(FoldKind::Sum, argument, &data_type);
                Some(AggregateOutput::Sum { sum, count: self.count(counted) })
            }
            ("avg", Float64, Float64) | ("avg", Decimal128(..), Decimal128(..)) => {
                let sum = self.add(FoldKind::Sum, argument, &data_type);
                Some(AggregateOutput::Average { sum, count: self.count(counted) })
            }
            ("min" | "bool_and", ..) if is_ordered(&data_type) => {
                Some(AggregateOutput::Fold(self.add(FoldKind::Min, argument, &data_type)))
            }
            ("max" | "bool_or", ..) if is_ordered(&data_type) => {
                Some(AggregateOutput::Fold(self.add(FoldKind::Max, argument, &data_type)))
            }
            _ => None,
        }
    }
}

fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

fn is_ordered(data_type: &DataType) -> bool {
    use DataType::{Boolean, Interval};
    (data_type.is_primitive() && !matches!(data_type, Interval(_))) || data_type.is_string() || *data_type == Boolean
}

pub(super) fn decompose(aggregate: &Aggregate) -> Option<(Folds<'_>, Vec<AggregateOutput>)> {
    let keys = keys_of(aggregate)?;
    let results = aggregate.schema.fields().get(keys.len()..)?;
    let mut folds = Folds { schema: aggregate.input.schema(), distinct: false, columns: keys, folds: Vec::new() };
    folds.count(None);
    let calls = aggregate.aggr_expr.iter().zip(results);
    let outputs = calls.map(|(call, result)| folds.call(call, result.data_type())).collect::<Option<_>>()?;
    if folds.columns.is_empty() {
        folds.columns.push(lit(true));
    }
    Some((folds, outputs))
}
