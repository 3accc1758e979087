//! An expression and a row as the user wrote them, as far as the optimiser has left that to tell.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use tidemill_common::{Result, type_name, without_jargon};
use tidemill_functions::exact::{WrittenForm, as_written};
use tidemill_functions::written_name;

/// `expr` as SQL. `names` are those of the columns that it reads.
pub(crate) fn expression_text(expr: &PhysicalExprRef, names: &[String]) -> String {
    text(expr, names, false)
}

fn text(expr: &PhysicalExprRef, names: &[String], is_operand: bool) -> String {
    let expr = tidemill_sql::without_cancellation(expr);
    let infix = |left: &PhysicalExprRef, operator: String, right: &PhysicalExprRef| {
        let whole = format!("{} {operator} {}", text(left, names, true), text(right, names, true));
        if is_operand { format!("({whole})") } else { whole }
    };
    if let Some(column) = expr.downcast_ref::<Column>() {
        return names.get(column.index()).map_or(column.name(), String::as_str).to_owned();
    }
    if let Some(literal) = expr.downcast_ref::<Literal>() {
        return match literal.value().try_as_str().flatten() {
            Some(string) => format!("'{}'", string.replace('\'', "''")),
            None => literal.value().to_string(),
        };
    }
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        return format!("CAST({} AS {})", text(cast.expr(), names, false), type_name(cast.cast_type()));
    }
    if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        return infix(binary.left(), binary.op().to_string(), binary.right());
    }
    if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
        return match (as_written(call.fun()), call.args()) {
            (Some(WrittenForm::Operator(operator)), [left, right]) => infix(left, operator.to_string(), right),
            (Some(WrittenForm::Operator(operator)), [only]) => format!("{operator}{}", text(only, names, true)),
            (Some(WrittenForm::Nothing), [only]) => text(only, names, is_operand),
            (_, arguments) => {
                let arguments: Vec<String> = arguments.iter().map(|argument| text(argument, names, false)).collect();
                format!("{}({})", written_name(call.fun()).to_lowercase(), arguments.join(", "))
            }
        };
    }
    // DataFusion prints the other kinds, with each part standing in as a column that has the part's text as its name.
    let with_texts = Arc::clone(expr).map_children(|part| {
        Ok(Transformed::yes(Arc::new(Column::new(&text(&part, names, true), 0)) as PhysicalExprRef))
    });
    without_jargon(&fmt_sql(with_texts.as_ref().map_or(expr, |printable| &printable.data).as_ref()).to_string())
}

/// `rows` under `names`, which are made distinct. The columns that the plan added for itself are left out.
pub(crate) fn with_names(rows: &RecordBatch, names: &[String]) -> Result<RecordBatch> {
    let is_internal = |name: &String| {
        name.starts_with("__common_expr") || name.strip_prefix('#').is_some_and(|rest| rest.parse::<usize>().is_ok())
    };
    let has_others = !names.iter().all(is_internal);
    let mut taken = HashSet::new();
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (name, column) in names.iter().zip(rows.columns()) {
        if has_others && is_internal(name) {
            continue;
        }
        let mut distinct = name.clone();
        let mut count = 0;
        while !taken.insert(distinct.clone()) {
            count += 1;
            distinct = format!("{name}_{count}");
        }
        fields.push(Field::new(distinct, column.data_type().clone(), true));
        columns.push(Arc::clone(column));
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}
