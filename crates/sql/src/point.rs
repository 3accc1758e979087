//! Finds the one-off SELECTs that ask for rows by their key, so that an index can answer them in place of a scan.
//!
//! [`PointRead`] recognises the simplest form from its tokens alone, and [`wanted_keys`] finds the keys in any plan.
//! Both may miss a lookup, which only costs time, but they never leave out a key that the statement reads.

use std::collections::BTreeMap;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use tidemill_functions::cancel::set_token;
use tidemill_functions::slow::cancellable;
use tokio_util::sync::CancellationToken;

use crate::walk::{rewriter, visitor};
use crate::{Input, Name, Temporal, passes, volatility};

/// A SELECT that asks for more keys than this scans the whole input.
const MOST_KEYS: usize = 10_000;

/// `SELECT columns FROM name WHERE column = constant [AND ...]`, which needs no parser or planner.
pub struct PointRead {
    /// Empty for `*`.
    pub columns: Vec<Name>,
    pub from: Name,
    equalities: Vec<(Name, ScalarValue)>,
}

impl PointRead {
    pub fn of(sql: &str) -> Option<Self> {
        let all = Tokenizer::new(&GenericDialect, sql.trim_end().trim_end_matches(';')).tokenize().ok()?;
        let mut tokens = all.iter().filter(|token| !matches!(token, Token::Whitespace(_))).peekable();
        let is = |token: &Token, word: &str| match token {
            Token::Word(seen) => seen.quote_style.is_none() && seen.value.eq_ignore_ascii_case(word),
            _ => false,
        };
        let name = |token: &Token| {
            if let Token::Word(word) = token {
                Some(Name::of(&word.to_ident(datafusion::sql::sqlparser::tokenizer::Span::empty())))
            } else {
                None
            }
        };
        tokens.next_if(|token| is(token, "SELECT"))?;
        let mut columns = Vec::new();
        if tokens.next_if_eq(&&Token::Mul).is_none() {
            while columns.is_empty() || tokens.next_if_eq(&&Token::Comma).is_some() {
                columns.push(name(tokens.next()?)?);
            }
        }
        tokens.next_if(|token| is(token, "FROM"))?;
        let from = name(tokens.next()?)?;
        let mut equalities = Vec::new();
        while tokens.next_if(|token| is(token, if equalities.is_empty() { "WHERE" } else { "AND" })).is_some() {
            let column = name(tokens.next()?)?;
            tokens.next_if_eq(&&Token::Eq)?;
            equalities.push((
                column,
                match tokens.next()? {
                    Token::Number(digits, false) => ScalarValue::Int64(Some(digits.parse().ok()?)),
                    Token::SingleQuotedString(text) => ScalarValue::Utf8View(Some(text.clone())),
                    _ => return None,
                },
            ));
        }
        // The parser reads some bare words, such as `true` and `current_date`, as values.
        let is_column = |name: &Name| {
            !["true", "false", "null", "user", "all", "distinct"].contains(&name.text.as_str())
                && !name.text.starts_with("current_")
                && !name.text.starts_with("localtime")
        };
        let are_columns = columns.iter().chain(equalities.iter().map(|pair| &pair.0)).all(is_column);
        (tokens.next().is_none() && are_columns).then_some(Self { columns, from, equalities })
    }

    /// The key's columns, if the conditions give each of them a value of its type and say nothing else.
    pub fn key(&self, table: &super::TableShape) -> Option<Vec<ArrayRef>> {
        let value = |column: &usize| {
            let field = table.schema.field(*column);
            let (_, value) = self.equalities.iter().find(|(name, _)| name.text == *field.name())?;
            let is_alike = if value.data_type() == DataType::Int64 {
                field.data_type().is_integer()
            } else {
                field.data_type().is_string()
            };
            if !is_alike {
                return None;
            }
            value.cast_to(field.data_type()).ok()?.to_array().ok()
        };
        if self.equalities.len() != table.key.len() {
            return None;
        }
        table.key.iter().map(value).collect()
    }
}

/// For each keyed input of which `plan` reads only certain keys, those keys. Once `cancel` is cancelled, it stops
/// computing constants, and may find fewer inputs.
pub fn wanted_keys(plan: &LogicalPlan, cancel: &CancellationToken) -> BTreeMap<u64, Vec<ArrayRef>> {
    let mut found = BTreeMap::new();
    let mut scans = Vec::new();
    let mut looks_back = false;
    let walk = plan.apply_with_subqueries(visitor(|plan| {
        scans.extend(Input::of(plan).map(|input| input.id));
        looks_back |= Temporal::of(plan).is_some();
        if let LogicalPlan::Filter(filter) = plan {
            found.extend(filtered_keys(&filter.predicate, &filter.input, cancel));
        }
        Ok(TreeNodeRecursion::Continue)
    }));
    found.retain(|id, _| walk.is_ok() && !looks_back && scans.iter().filter(|scanned| *scanned == id).count() == 1);
    found
}

fn filtered_keys(condition: &Expr, filtered: &LogicalPlan, cancel: &CancellationToken) -> Option<(u64, Vec<ArrayRef>)> {
    let renames = |plan: &LogicalPlan| {
        matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_))
    };
    let source = |name: &Expr| {
        let mut plan = filtered;
        let mut index = filtered.schema().maybe_index_of_column(name.try_as_col()?)?;
        while renames(plan) {
            (plan, index) = passes(plan, index)?;
        }
        Some((Input::of(plan)?, index))
    };
    let mut options = ConfigOptions::new();
    set_token(&mut options, cancel.clone());
    let context = SimplifyContext::builder().with_schema(filtered.schema().clone()).with_config_options(options.into());
    let simplifier = ExprSimplifier::new(context.build());
    let parts = split_conjunction(condition).into_iter().filter(|part| volatility(part) == Volatility::Immutable);
    let parts: Vec<Expr> =
        parts.filter_map(|part| simplifier.simplify(with_cancellable_calls(part.clone()).ok()?).ok()).collect();
    let choices: Vec<_> =
        parts.iter().filter_map(choices).filter_map(|(name, values)| Some((source(name)?, values))).collect();
    let input = choices.first()?.0.0;
    let mut keys: Vec<Vec<&ScalarValue>> = vec![Vec::new()];
    for column in input.key.as_ref()? {
        let (_, values) = choices.iter().find(|((_, index), _)| index == column)?;
        let is_typed = values.iter().all(|value| value.data_type() == *input.schema.field(*column).data_type());
        if !is_typed || keys.len() * values.len() > MOST_KEYS {
            return None;
        }
        keys = keys.iter().flat_map(|key| values.iter().map(|value| [&key[..], &[value]].concat())).collect();
    }
    let column = |index: usize| ScalarValue::iter_to_array(keys.iter().map(|key| key[index].clone())).ok();
    Some((input.id, (0..keys.first()?.len()).map(column).collect::<Option<_>>()?))
}

fn with_cancellable_calls(expr: Expr) -> datafusion::common::Result<Expr> {
    let replace = |mut part: Expr| {
        if let Expr::ScalarFunction(call) = &mut part
            && let Some(function) = cancellable(&call.func)
        {
            call.func = function;
        }
        Ok(Transformed::yes(part))
    };
    expr.transform_up(rewriter(replace)).data()
}

/// If `condition` holds only where something has one of a few values, that and the values.
fn choices(condition: &Expr) -> Option<(&Expr, Vec<&ScalarValue>)> {
    match condition {
        Expr::InList(list) if !list.negated => {
            Some((&list.expr, list.list.iter().map(Expr::as_literal).collect::<Option<_>>()?))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => match (left.as_literal(), right.as_literal())
        {
            (_, Some(value)) => Some((left, vec![value])),
            (value, None) => Some((right, vec![value?])),
        },
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            let ((name, first), (other, second)) = (choices(left)?, choices(right)?);
            (name == other).then(|| (name, [first, second].concat()))
        }
        _ => None,
    }
}
