//! The clauses of a query that have another spelling in PostgreSQL, Spark or Flink.

use datafusion::sql::sqlparser::ast::{
    Expr, GroupByExpr, GroupByWithModifier, Join, JoinConstraint, JoinOperator, LateralView, LimitClause, Query,
    Select, TableAlias, TableAliasColumnDef, TableFactor, TableWithJoins, Value,
};

use super::nodes::{arguments, has_names, name_of, number, resolve_keys, take};

/// `FETCH FIRST n ROWS ONLY`.
pub(super) fn fetch_as_limit(query: &mut Query) {
    let offset = match &query.limit_clause {
        None => None,
        Some(LimitClause::LimitOffset { limit: None, offset, limit_by }) if limit_by.is_empty() => offset.clone(),
        Some(_) => return,
    };
    if let Some(fetch) = query.fetch.take_if(|fetch| !fetch.with_ties && !fetch.percent) {
        let limit = Some(fetch.quantity.unwrap_or_else(|| number("1")));
        query.limit_clause = Some(LimitClause::LimitOffset { limit, offset, limit_by: Vec::new() });
    }
}

/// `GROUP BY a, b WITH ROLLUP` and `WITH CUBE`.
pub(super) fn modifiers_as_grouping_sets(group_by: &mut GroupByExpr) {
    let GroupByExpr::Expressions(keys, modifiers) = group_by else { return };
    let sets = match modifiers.as_slice() {
        [GroupByWithModifier::Rollup] => Expr::Rollup,
        [GroupByWithModifier::Cube] => Expr::Cube,
        _ => return,
    };
    *keys = vec![sets(keys.drain(..).map(|key| vec![key]).collect())];
    modifiers.clear();
}

/// `LATERAL VIEW [OUTER] explode(list) name AS column`.
pub(super) fn lateral_views_as_joins(select: &mut Select) {
    let Some(from) = select.from.last_mut() else { return };
    if let Some(joins) = select.lateral_views.iter().cloned().map(exploded).collect::<Option<Vec<_>>>() {
        from.joins.extend(joins);
        select.lateral_views.clear();
    }
}

fn exploded(mut view: LateralView) -> Option<Join> {
    let Expr::Function(function) = &mut view.lateral_view else { return None };
    let is_outer = match name_of(function)?.as_str() {
        "explode" => view.outer,
        "explode_outer" => true,
        _ => return None,
    };
    let columns =
        view.lateral_col_alias.into_iter().map(|name| TableAliasColumnDef { name, data_type: None }).collect();
    let name = view.lateral_view_name.0.first()?.as_ident()?.clone();
    let relation = TableFactor::UNNEST {
        alias: Some(TableAlias { explicit: true, name, columns, at: None }),
        array_exprs: arguments(function).into_iter().map(take).collect(),
        with_offset: false,
        with_offset_alias: None,
        with_ordinality: false,
    };
    let join_operator = if is_outer {
        JoinOperator::Left(JoinConstraint::On(Expr::value(Value::Boolean(true))))
    } else {
        JoinOperator::CrossJoin(JoinConstraint::None)
    };
    Some(Join { relation, global: false, join_operator })
}

/// In `UNNEST(list) AS item`, the alias is the column's name too.
pub(super) fn name_unnested_column(relation: &mut TableFactor) {
    if let TableFactor::UNNEST { alias: Some(alias), array_exprs, with_ordinality, .. } = relation
        && let [list] = array_exprs.as_slice()
        && (has_names(list) || *with_ordinality)
    {
        if alias.columns.is_empty() {
            alias.columns.push(TableAliasColumnDef { name: alias.name.clone(), data_type: None });
        }
        if *with_ordinality && alias.columns.len() == 1 {
            alias.columns.push(TableAliasColumnDef::from_name("ordinality"));
        }
    }
}

/// Puts two pairs of brackets around each `USING` or `NATURAL` join with all that is on its left, which lets the
/// relation planner merge its keys. It sets `is_found` at the first.
pub(super) fn bracket_using_joins(from: &mut TableWithJoins, is_found: &mut bool) {
    use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
    let bracketed =
        |table_with_joins| TableFactor::NestedJoin { table_with_joins: Box::new(table_with_joins), alias: None };
    for mut join in std::mem::take(&mut from.joins) {
        let mut has_keys = false;
        if let Join(how) | Inner(how) | Left(how) | LeftOuter(how) | Right(how) | RightOuter(how) | FullOuter(how) =
            &mut join.join_operator
        {
            match how {
                JoinConstraint::Using(_) | JoinConstraint::Natural => has_keys = true,
                JoinConstraint::On(condition) if *is_found => resolve_keys(condition),
                _ => {}
            }
        }
        *is_found |= has_keys;
        from.joins.push(join);
        if has_keys {
            let relation = bracketed(TableWithJoins { relation: bracketed(from.clone()), joins: Vec::new() });
            *from = TableWithJoins { relation, joins: Vec::new() };
        }
    }
}
