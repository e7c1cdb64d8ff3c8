//! The rows of a plan's recursions, and the links by which each follows from players and from another.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{cast, take_arrays};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use shapql_lineage::game::Network;
use shapql_planner::Recursion;
use smallvec::SmallVec;

use super::bounds;
use crate::columns::{Dictionary, Groups, MISSING};
use crate::error::{Outcome, fail};
use crate::fallback::Fallback;
use crate::players::NOBODY;
use crate::solve::RouteContext;
use crate::{ErrorKind, runtime};

/// One way to a row.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Link {
    pub row: u32,
    /// In ascending order, each as often as it is read. So the last may be the row that this one follows from.
    pub uses: SmallVec<[u32; 4]>,
}

/// The rows of all recursions. Their variables come after the players'.
#[derive(Default)]
pub(super) struct Derived {
    pub first: u32,
    pub rows: u32,
    pub links: Vec<Link>,
}

fn conformed(columns: &[ArrayRef], schema: &SchemaRef) -> Outcome<Vec<ArrayRef>> {
    columns
        .iter()
        .zip(schema.fields())
        .map(|(column, field)| Ok(cast(column, field.data_type())?))
        .collect()
}

async fn fill(table: &MemTable, mut columns: Vec<ArrayRef>, first: u32) -> Outcome<()> {
    columns
        .push(Arc::new(Int64Array::from_iter_values((i64::from(first)..).take(columns[0].len()))));
    let rows = RecordBatch::try_new(table.schema(), columns)?;
    let batch = |start: usize| rows.slice(start, 8192.min(rows.num_rows() - start));
    *table.batches[0].write().await = (0..rows.num_rows()).step_by(8192).map(batch).collect();
    Ok(())
}

/// A LIMIT may end what does not end by itself.
fn or_limited<T>(context: &RouteContext, endless: Outcome<T>) -> Outcome<T> {
    match context.plan.left_out.contains(&"LIMIT") {
        true => Fallback::Rerun("a recursive CTE that only a LIMIT ends".into()).fail(),
        false => endless,
    }
}

/// The distinct rows, in an order that does not depend on the threads.
async fn distinct(
    context: &RouteContext<'_>,
    recursion: &Recursion,
    players: usize,
) -> Outcome<Vec<ArrayRef>> {
    let state = bounds::bounded(context.runtime.state.clone(), bounds::ROUNDS, players);
    let rows = match runtime::rows(&state, &recursion.distinct).await {
        Err(failure) if failure.fallback() == Some(&Fallback::Endless) => {
            return or_limited(context, Err(failure));
        }
        rows => rows?,
    };
    context.solver.reservation.grow(4 * runtime::bytes_of(rows.columns()))?;
    let schema = recursion.known.schema();
    let columns = conformed(rows.columns(), &schema)?;
    let keys = RowConverter::new(
        columns.iter().map(|column| SortField::new(column.data_type().clone())).collect(),
    )?
    .convert_columns(&columns)?;
    let mut order: Vec<u32> = (0..rows.num_rows() as u32).collect();
    order.sort_unstable_by_key(|&row| keys.row(row as usize));
    Ok(take_arrays(&columns, &UInt32Array::from(order), None)?)
}

impl Derived {
    /// Finds the rows of the plan's recursions, and fills the tables from which its route reads them.
    pub async fn of(context: &RouteContext<'_>) -> Outcome<Self> {
        let mut derived = Self { first: context.numbering.count(), ..Self::default() };
        let mut players = derived.first as usize;
        for table in context
            .tables
            .iter()
            .filter(|links| links.players.grouped && !context.plan.recursions.is_empty())
        {
            players += context
                .runtime
                .count(Arc::unwrap_or_clone(Arc::clone(&table.players.rows)))
                .await?;
        }
        for recursion in &context.plan.recursions {
            let mut columns = distinct(context, recursion, players).await?;
            fill(&recursion.known, columns.clone(), derived.rows).await?;
            let mut links = derived.links_of(context, recursion, &columns).await?;
            if recursion.counts_paths {
                let paths = derived.paths(&links, columns[0].len(), bounds::rows(players));
                let (rows, table) = paths.or_else(|cause| {
                    or_limited(context, bounds::endless(&recursion.name, &cause))
                })?;
                (columns, links) = (take_arrays(&columns, &UInt32Array::from(rows), None)?, table);
            }
            let count = columns[0].len() as u32;
            fill(&recursion.rows, columns, derived.rows).await?;
            derived.links.extend(links);
            derived.rows += count;
        }
        Ok(derived)
    }

    async fn links_of(
        &self,
        context: &RouteContext<'_>,
        recursion: &Recursion,
        rows: &[ArrayRef],
    ) -> Outcome<Vec<Link>> {
        let (found, index) =
            (context.runtime.rows(&recursion.links).await?, Dictionary::new(rows)?.0);
        let (heads, players) = found.columns().split_at(rows.len());
        let players = recursion
            .tables
            .iter()
            .zip(players)
            .map(|(&table, column)| context.numbering.variables(table, column));
        let players = players.collect::<Outcome<Vec<_>>>()?;
        let link = |(at, code): (usize, u32)| {
            let mut uses: SmallVec<_> = players
                .iter()
                .map(|column| column[at])
                .filter(|&player| player != NOBODY)
                .collect();
            uses.sort_unstable();
            match code {
                MISSING => fail(ErrorKind::Data, "a table changed while it was read"),
                _ => Ok(Link { row: self.rows + index.firsts[code as usize], uses }),
            }
        };
        let codes = index.find(&conformed(heads, &recursion.known.schema())?)?;
        let mut links = codes.into_iter().enumerate().map(link).collect::<Outcome<Vec<_>>>()?;
        links.sort_unstable();
        Ok(links)
    }

    /// The vertex that a derivation starts from, and its players. Row r is the vertex r + 1.
    pub fn split<'a>(&self, uses: &'a [u32]) -> (u32, &'a [u32]) {
        match uses.split_last() {
            Some((&last, players)) if last >= self.first => (last - self.first + 1, players),
            _ => (0, uses),
        }
    }

    /// A row for each path, of which there may be `most`: which of the `count` distinct rows it is, and its one link.
    fn paths(
        &self,
        links: &[Link],
        count: usize,
        most: usize,
    ) -> Result<(Vec<u32>, Vec<Link>), String> {
        let (source, target) = (
            |link: &Link| self.split(&link.uses).0.saturating_sub(self.rows),
            |link: &Link| (link.row - self.rows + 1) as usize,
        );
        let onward =
            Groups::new(count + 1, links.iter().enumerate().map(|(at, link)| (source(link), at)));
        let (mut waits, mut ways, mut ready) =
            (vec![0; count + 1], vec![0usize; count + 1], vec![0]);
        links.iter().for_each(|link| waits[target(link)] += 1);
        ways[0] = 1;
        while let Some(from) = ready.pop() {
            for to in onward.get(from as u32).iter().map(|&at| target(&links[at])) {
                (waits[to], ways[to]) = (waits[to] - 1, ways[to].saturating_add(ways[from]));
                ready.extend((waits[to] == 0).then_some(to));
            }
        }
        if waits.iter().any(|&wait| wait > 0) {
            return Err("does not end: with UNION ALL it goes round a cycle".into());
        } else if ways.into_iter().fold(0, usize::saturating_add) > most {
            return Err(format!("has more than {most} rows"));
        }
        let (mut rows, mut paths) = (Vec::new(), Vec::new());
        for before in (0u32..).map(|count| count.checked_sub(1)) {
            let Some(from) =
                before.map_or(Some(0), |place| rows.get(place as usize).map(|row| row + 1))
            else {
                break;
            };
            for link in onward.get(from).iter().map(|&at| &links[at]) {
                let uses = self
                    .split(&link.uses)
                    .1
                    .iter()
                    .copied()
                    .chain(before.map(|place| self.first + self.rows + place));
                paths.push(Link { row: self.rows + rows.len() as u32, uses: uses.collect() });
                rows.push(link.row - self.rows);
            }
        }
        Ok((rows, paths))
    }

    pub fn network(&self) -> Network {
        let links = self.links.iter().map(|link| (self.split(&link.uses), link.row + 1));
        Network::new(self.rows + 1, links.map(|((from, players), to)| (from, to, players)))
    }
}
