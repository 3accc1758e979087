//! `ALTER STREAM ... ADD COLUMN`. The column is NULL in earlier rows, and earlier queries do not see it.

use datafusion::sql::sqlparser::ast::ColumnDef;
use tidemill_common::{Kind, Result};
use tidemill_sql::{Definition, Dialect, ParsedSql, Planner};

use super::build::build_in;
use super::transaction::Transaction;
use crate::catalog::{CatalogObject, CatalogScope};

pub(super) fn add_column(
    transaction: &mut Transaction<'_>,
    old: &CatalogObject,
    column: &ParsedSql<ColumnDef>,
    if_not_exists: bool,
) -> Result<()> {
    // A program's next start compares the columns with its own, in its own dialect.
    let keeps_dialect = old.keeps_earlier_rules
        || old.stored.is_from_program()
        || old.stored.dialect.difference(&old.stored.sql).is_some();
    let dialect = if keeps_dialect { old.stored.dialect } else { Dialect::LATEST };
    let scope = CatalogScope::new(&transaction.catalog);
    let planner = Planner::in_dialect(dialect, &transaction.stages.environment.session, &scope);
    let schema = planner.schema(std::slice::from_ref(column))?;
    let added = schema.field(0);

    if let Some(existing) = old.schema().and_then(|schema| schema.field_with_name(added.name()).ok()) {
        if if_not_exists || existing == added {
            return Ok(());
        }
        return Err(column.locate(Kind::Conflict.error(format!("{old} has a column {} of another type", added.name()))));
    }
    if !added.is_nullable() {
        return Err(column.locate(Kind::Sql.error("an added column is NULL in earlier rows, so it cannot be NOT NULL")));
    }
    if let Some(difference) = dialect.difference(&column.text) {
        let error = Kind::Conflict.error(format!("{old} keeps the rules of an earlier release, in which {difference}"));
        return Err(column.locate(error.hint("write > > with a space")));
    }

    let mut create = old.create.clone();
    if let Definition::Stream { columns, .. } = &mut create.definition {
        columns.push(column.clone());
    }
    let stream = build_in(transaction, dialect, old.id, create)?;
    transaction.define(stream)
}
