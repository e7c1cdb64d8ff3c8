//! The endogenous tables, and their players.
//!
//! `bind` gives the tables. Where they have `changes`, those are found first. Then `numbering` makes a
//! variable of each player and a `literal` of each row, and `weights` reads a number for each player.
//! Players that depend on the data are put together from a `recipe`. Under `OVER` the rows are read once, and cut into `periods`.
//! This folder imports `runtime` and `columns`.

mod changes;
pub(crate) mod literal;
mod numbering;
mod periods;
mod recipe;
mod weights;

use std::sync::Arc;

pub(crate) use changes::{Change, EARLIER, FoundChanges, States};
use datafusion::catalog::TableProvider;
use datafusion::datasource::{TableType, source_as_provider};
use datafusion::logical_expr::TableScan;
pub(crate) use literal::{NOBODY, present};
pub(crate) use numbering::{Numbering, Place, Player, Row};
pub(crate) use periods::{Periodic, Periods};
pub(crate) use recipe::{Item, Recipe};
use shapql_planner::PlayerRows;
pub(crate) use weights::Weights;

/// A table with its name.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub name: String,
    pub table: Arc<dyn TableProvider>,
}

#[derive(Debug, Clone)]
pub(crate) struct Endogenous {
    pub name: String,
    /// What the query scans.
    pub table: Arc<dyn TableProvider>,
    pub players: PlayerRows,
    /// The columns that the query uses.
    pub used: Vec<usize>,
    pub change: Option<Change>,
    pub weights: Option<Weights>,
    /// Kept where the data has a say in the players: with joined columns, `BALANCED`, `BY SEGMENTS` or `OVER`.
    pub recipe: Option<Recipe>,
    pub periodic: Option<Periodic>,
}

/// The stored table that a scan reads. The rows of a table function or of a recursion have no ids.
pub(crate) fn stored(scan: &TableScan) -> Option<Arc<dyn TableProvider>> {
    let table = shapql_datasets::typed(&shapql_datasets::unnumbered(
        &source_as_provider(&scan.source).ok()?,
    ));
    (table.table_type() == TableType::Base && !scan.table_name.table().ends_with("()"))
        .then_some(table)
}

impl Endogenous {
    /// A table of the engine's own, which has no options.
    pub fn plain(Source { name, table }: Source, players: PlayerRows) -> Self {
        Self {
            name,
            table,
            players,
            used: Vec::new(),
            change: None,
            weights: None,
            recipe: None,
            periodic: None,
        }
    }

    /// Which of `tables` a scan reads.
    pub fn identify(tables: &[Self], scan: &TableScan) -> Option<usize> {
        let table = stored(scan)?;
        tables.iter().position(|endogenous| Arc::ptr_eq(&endogenous.table, &table))
    }

    /// Where its rows are stored, and where those are that leave in a change.
    pub fn sources(&self) -> [Source; 2] {
        let source = || Source { name: self.name.clone(), table: Arc::clone(&self.table) };
        self.change.as_ref().map_or_else(|| [source(), source()], |change| change.sources.clone())
    }
}
