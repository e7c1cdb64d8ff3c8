//! Players as the variables of lineages.
//!
//! Rows are numbered table after table in the order of the tables' names, and `BY` players after
//! them in the order of theirs. That is also the order in which ties are listed. In a change, a table's
//! rows are followed by those that it had before.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::{cast, max, min};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};
use shapql_planner::{DERIVED, Side};

use super::literal::{self, NOBODY};
use super::{Endogenous, Source};
use crate::ErrorKind;
use crate::error::{Outcome, fail};
use crate::runtime::{Reservation, Runtime};

const MAX_PLAYERS: usize = 1_000_000_000;

/// One of [`Endogenous::sources`], counted through all tables, and a row id.
pub(crate) type Place = (usize, u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Row {
    pub table: usize,
    /// The id of the row that comes with the player, and of the one that goes. Either may be 0, for none.
    ids: [u32; 2],
}

impl Row {
    pub fn places(self) -> [Option<Place>; 2] {
        [0, 1].map(|side| (self.ids[side] != 0).then_some((2 * self.table + side, self.ids[side])))
    }

    /// What the player of a change did to the row.
    pub fn change(self) -> &'static str {
        match self.ids {
            [_, 0] => "added",
            [0, _] => "removed",
            _ => "updated",
        }
    }
}

pub(crate) enum Player<'a> {
    Row(Row),
    Group(&'a str),
}

#[derive(Clone, Serialize, Deserialize)]
struct NumberedTable {
    /// Those of its sources.
    names: [String; 2],
    counts: [u32; 2],
    grouped: bool,
    changes: bool,
    /// For updated rows: the id that each has by the one that it had, and the other way round.
    updates: [FxHashMap<u32, u32>; 2],
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Numbering {
    tables: Vec<NumberedTable>,
    /// The variable of each table's first row, and then of the first group.
    firsts: Vec<u32>,
    groups: Vec<String>,
    by_name: FxHashMap<String, u32>,
    is_by_side: bool,
    /// By variable, unless all are 1.
    #[serde(skip)]
    pub weights: Option<Arc<[f64]>>,
    #[serde(skip)]
    pub(super) reservation: Option<Reservation>,
}

/// A column with the names of a table's players.
async fn names(runtime: &Runtime, table: &Endogenous) -> Outcome<ArrayRef> {
    let rows = LogicalPlan::clone(&table.players.rows);
    let player = Expr::from(rows.schema().qualified_field(rows.schema().fields().len() - 1));
    let distinct = LogicalPlanBuilder::from(rows).project([player])?.distinct()?.build()?;
    Ok(runtime.rows(&distinct).await?.column(0).clone())
}

async fn count(runtime: &Runtime, Source { table, .. }: &Source) -> Outcome<usize> {
    if let Some(count) = shapql_datasets::row_count(table, &runtime.state).await? {
        return Ok(count);
    }
    let rows = provider_as_source(shapql_datasets::numbered(table));
    runtime.count(LogicalPlanBuilder::scan("rows", rows, None)?.build()?).await
}

impl Numbering {
    /// `seen` has columns of players with their tables, if all players that matter are in those.
    pub async fn new(
        runtime: &Runtime,
        sources: &[Endogenous],
        seen: Option<&[(usize, ArrayRef)]>,
    ) -> Outcome<Self> {
        let (mut tables, mut firsts, mut groups, mut rows) = (Vec::new(), vec![0], Vec::new(), 0);
        for (at, table) in sources.iter().enumerate() {
            let (found, grouped) =
                (table.change.as_ref().map(|change| &*change.found), table.players.grouped);
            let counts = match found.map(|found| found.counts) {
                _ if grouped => [0; 2],
                Some(Some(counts)) => counts,
                Some(None) => [count(runtime, &table.sources()[0]).await?; 2],
                None => [count(runtime, &table.sources()[0]).await?, 0],
            };
            let columns = match seen {
                _ if !grouped => Vec::new(),
                Some(seen) => {
                    seen.iter().filter(|entry| entry.0 == at).map(|entry| entry.1.clone()).collect()
                }
                None => vec![names(runtime, table).await?],
            };
            let all = columns.iter().flat_map(|column| column.as_string::<i32>()).flatten();
            let unsigned: FxHashSet<&str> = all
                .map(|player| if found.is_some() { Side::and_name(player).1 } else { player })
                .collect();
            groups.extend(unsigned.into_iter().map(str::to_owned));
            rows += counts[0] + counts[1];
            if rows + groups.len() > MAX_PLAYERS {
                let cause = format!(
                    "the endogenous tables have more than {MAX_PLAYERS} rows; use BY or EXOGENOUS"
                );
                return fail(ErrorKind::Limit, cause);
            }
            firsts.push(rows as u32);
            let updates = || found.into_iter().flat_map(|found| found.updates.iter().copied());
            tables.push(NumberedTable {
                names: table.sources().map(|source| source.name),
                counts: counts.map(|count| count as u32),
                grouped,
                changes: found.is_some(),
                updates: [
                    updates().collect(),
                    updates().map(|update| (update.1, update.0)).collect(),
                ],
            });
        }
        groups.sort_unstable();
        groups.dedup();
        let by_name = groups.iter().cloned().zip(rows as u32..).collect();
        Ok(Self {
            tables,
            firsts,
            groups,
            by_name,
            is_by_side: false,
            weights: None,
            reservation: None,
        })
    }

    /// Players that are all groups, with these names in ascending order.
    pub fn of_groups(groups: Vec<String>) -> Self {
        let by_name = groups.iter().cloned().zip(0..).collect();
        Self {
            tables: Vec::new(),
            firsts: vec![0],
            groups,
            by_name,
            is_by_side: false,
            weights: None,
            reservation: None,
        }
    }

    /// The variable of a group.
    pub fn group(&self, name: &str) -> Option<u32> {
        self.by_name.get(name).copied()
    }

    /// A numbering in which the rows that player p brings are the player 2p, and those that it takes away
    /// the player 2p + 1. One more has the rows that do not change. It cannot name its players.
    pub fn by_side(&self) -> Self {
        Self { is_by_side: true, ..self.clone() }
    }

    pub fn is_by_side(&self) -> bool {
        self.is_by_side
    }

    fn players(&self) -> u32 {
        self.firsts[self.tables.len()] + self.groups.len() as u32
    }

    pub fn count(&self) -> u32 {
        if self.is_by_side { 2 * self.players() + 1 } else { self.players() }
    }

    pub fn table_name(&self, table: usize) -> &str {
        &self.tables[table].names[0]
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    /// Of a source, if its rows are players.
    pub fn row_count(&self, source: usize) -> usize {
        self.tables[source / 2].counts[source % 2] as usize
    }

    /// The [literals](literal) for a column of a table's players. The rows of
    /// recursions come after all players.
    pub fn variables(&self, at: usize, players: &ArrayRef) -> Outcome<Vec<u32>> {
        if at == DERIVED {
            let rows = players.as_primitive::<Int64Type>().iter();
            return Ok(rows.map(|row| row.map_or(NOBODY, |id| self.count() + id as u32)).collect());
        }
        let table = &self.tables[at];
        let variables: Option<Vec<u32>> = if table.grouped {
            let variable = |name: Option<&str>| match name {
                Some(name) if table.changes => {
                    let (side, name) = Side::and_name(name);
                    Some(literal::new(*self.by_name.get(name)?, side))
                }
                Some(name) => self.by_name.get(name).copied(),
                None => Some(NOBODY),
            };
            cast(players, &DataType::Utf8)?.as_string::<i32>().iter().map(variable).collect()
        } else {
            let (ids, first, [after, before]) =
                (cast(players, &DataType::Int64)?, self.firsts[at], table.counts);
            let ids = ids.as_primitive::<Int64Type>();
            let variable = |id: i64| match Side::and_row_id(id) {
                (Side::Arrives, id) => first + id as u32 - 1,
                (Side::Leaves, old_id) => {
                    // An updated row's old version leaves with the player that brings the new one.
                    let id = table.updates[0].get(&(old_id as u32)).copied();
                    literal::new(first + id.unwrap_or(after + old_id as u32) - 1, Side::Leaves)
                }
            };
            let is_known = max(ids).is_none_or(|id| id <= after.into())
                && (!table.changes || min(ids).is_none_or(|id| -id <= before.into()));
            is_known.then(|| match ids.null_count() {
                0 if !table.changes => {
                    ids.values().iter().map(|&id| first + id as u32 - 1).collect()
                }
                _ => ids.iter().map(|id| id.map_or(NOBODY, variable)).collect(),
            })
        };
        let Some(mut variables) = variables else {
            return fail(
                ErrorKind::Data,
                format!("`{}` changed while it was read", table.names[0]),
            );
        };
        for player in variables.iter_mut().take_while(|_| self.is_by_side) {
            *player = match *player {
                NOBODY => 2 * self.players(),
                row => 2 * literal::variable(row) + u32::from(literal::side(row) == Side::Leaves),
            };
        }
        Ok(variables)
    }

    #[inline]
    pub fn player(&self, variable: u32) -> Player<'_> {
        let table = self.firsts.partition_point(|&first| first <= variable) - 1;
        let place = variable - self.firsts[table];
        let Some(numbered) = self.tables.get(table) else {
            return Player::Group(&self.groups[place as usize]);
        };
        let ids = match place.checked_sub(numbered.counts[0]) {
            Some(old) => [0, old + 1],
            None if !numbered.changes => [place + 1, 0],
            None => [place + 1, numbered.updates[1].get(&(place + 1)).copied().unwrap_or(0)],
        };
        Player::Row(Row { table, ids })
    }

    /// None for a group, and for [`NOBODY`].
    #[inline]
    pub fn row(&self, variable: u32) -> Option<Row> {
        match (variable < self.firsts[self.tables.len()]).then(|| self.player(variable))? {
            Player::Row(row) => Some(row),
            Player::Group(_) => None,
        }
    }

    /// Cuts players into runs that are rows of one table, or that are no rows.
    pub fn by_table<'a>(
        &self,
        mut players: &'a [u32],
    ) -> impl Iterator<Item = (Option<usize>, &'a [u32])> {
        std::iter::from_fn(move || {
            let first = *players.first()?;
            let table = self.firsts.partition_point(|&first_variable| first_variable <= first) - 1;
            let (low, high) = (
                self.firsts[table],
                self.firsts.get(table + 1).map_or(NOBODY, |next_first| next_first - 1),
            );
            let length = players
                .iter()
                .take_while(|&&player| player.wrapping_sub(low) <= high - low)
                .count();
            Some(((table < self.tables.len()).then_some(table), players.split_off(..length)?))
        })
    }

    /// For such a run, appends the id of each row that comes, or with `side` 1 that goes; or else 0.
    pub fn add_ids(
        &self,
        (table, players): (Option<usize>, &[u32]),
        side: usize,
        ids: &mut Vec<i64>,
    ) {
        match table.map(|at| (self.tables[at].changes, self.firsts[at])) {
            Some((true, _)) => ids.extend(
                players
                    .iter()
                    .map(|&player| self.row(player).map_or(0, |row| i64::from(row.ids[side]))),
            ),
            Some((false, first)) if side == 0 => {
                ids.extend(players.iter().map(|&player| i64::from(player - first + 1)))
            }
            _ => ids.resize(ids.len() + players.len(), 0),
        }
    }

    /// A variable as a lineage writes it.
    pub fn name(&self, variable: u32) -> String {
        match self.player(variable) {
            Player::Row(row) => {
                let name = |(source, id): Place| {
                    format!("{}:{id}", self.tables[source / 2].names[source % 2])
                };
                row.places().into_iter().flatten().next().map(name).unwrap_or_default()
            }
            Player::Group(name) => name.to_owned(),
        }
    }
}
