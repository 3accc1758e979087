//! Reads the parts of syntax that `UPDATE`, `DELETE` and `MERGE` share.

use datafusion::sql::sqlparser::ast::{self, SelectItem, Spanned, TableFactor};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use tidemill_common::{Kind, Place, Result};

use crate::table::position;
use crate::{Name, TableShape};

/// `SELECT *, more FROM relation WHERE condition`, with the places that those parts have.
pub(crate) fn select_from(
    relation: TableFactor,
    more: Vec<SelectItem>,
    condition: Option<ast::Expr>,
) -> Result<ast::Statement> {
    let mut query = Parser::new(&GenericDialect).try_with_sql("SELECT *")?.parse_query()?;
    if let ast::SetExpr::Select(select) = query.body.as_mut() {
        select.from = vec![ast::TableWithJoins { relation, joins: Vec::new() }];
        select.selection = condition;
        select.projection.extend(more);
    }
    Ok(ast::Statement::Query(query))
}

/// What a statement calls the table `name` that it changes.
pub(crate) fn alias_of(table: &TableFactor, name: &Name) -> Name {
    if let TableFactor::Table { alias: Some(alias), .. } = table { Name::of(&alias.name) } else { name.clone() }
}

/// The columns that a `SET` list names, each with its value.
pub(crate) fn assignments<'a>(
    table: &TableShape,
    alias: &Name,
    list: &'a [ast::Assignment],
) -> Result<Vec<(usize, &'a ast::Expr)>> {
    let mut assigned: Vec<(usize, &ast::Expr)> = Vec::new();
    for assignment in list {
        let invalid = |why: &str| Kind::Sql.error(why).at(Place::of(assignment.span().start));
        let ast::AssignmentTarget::ColumnName(name) = &assignment.target else {
            return Err(invalid("SET takes one column at a time"));
        };
        if name.0.iter().rev().skip(1).any(|owner| owner.as_ident().map(Name::of).as_ref() != Some(alias)) {
            return Err(invalid(&format!("{name} is not a whole column of {}", table.name)));
        }
        let column = position(&table.schema, &Name::last_of(name))?;
        if assigned.iter().any(|(other, _)| *other == column) {
            return Err(invalid(&format!("{name} is set twice")));
        }
        assigned.push((column, &assignment.value));
    }
    Ok(assigned)
}
