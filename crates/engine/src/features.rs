//! Refuses a data folder that needs a Cargo feature which this build lacks. No stream or sink may be
//! left out in silence, and the folder must stay as it is for a build that can run it.

use std::path::Path;

use tidemill_common::{Error, Result};
use tidemill_connectors::features;
use tidemill_sql::ObjectKind;
use tidemill_storage::peek;

use crate::Config;
use crate::catalog::definition;
use crate::ledger::{Ledger, Record};

/// Comes before the folder is opened, since opening rolls the log and fences any other server.
pub(crate) fn check_folder(config: &Config, folder: &Path) -> Result<()> {
    if features::are_all_built() {
        return Ok(());
    }
    features::check_path(folder).map_err(|error| error.context("cannot open the data folder"))?;
    let peeked = peek(&config.disk, folder, |ledger: &mut Ledger, record: Record| {
        ledger.apply(record);
    });
    match peeked {
        Ok(ledger) => check_definitions(&ledger),
        // Recovery reports any damage, and checks the definitions again.
        Err(_) => Ok(()),
    }
}

/// An external table needs no feature, as the folder holds a copy of its rows.
pub(crate) fn check_definitions(ledger: &Ledger) -> Result<()> {
    for stored in ledger.definitions.values() {
        if !matches!(stored.kind, ObjectKind::Stream | ObjectKind::Sink) {
            continue;
        }
        let create = definition(&stored.sql, stored.dialect)?;
        if let Err(error) = features::check_options(&create.options) {
            let context = format!("cannot restore the {} {}", stored.kind, create.name);
            return Err(Error { place: None, ..error }.context(context));
        }
    }
    Ok(())
}
