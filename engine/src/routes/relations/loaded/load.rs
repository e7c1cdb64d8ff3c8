//! Running the plans of a relation, and of those that it looks up.

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, make_comparator};
use datafusion::arrow::compute::{SortOptions, cast, concat};
use datafusion::arrow::row::{RowConverter, SortField};
use futures::future::BoxFuture;
use shapql_planner::corrections::canonical;
use shapql_planner::{Frame, Relation, Term, Window, fill};

use super::{Branch, LoadedRelation, Lookup, Order, Scope};
use crate::columns::{Dictionary, Groups, Values};
use crate::error::Outcome;
use crate::fallback::Fallback;
use crate::runtime::bytes_of;
use crate::solve::RouteContext;

/// About what the terms that are built of a row take, and solving them.
const ROW_BYTES: usize = 200;

pub(in super::super) fn load<'a>(
    context: &'a RouteContext,
    relation: &'a Relation,
    feed: &'a [Vec<RecordBatch>],
) -> BoxFuture<'a, Outcome<LoadedRelation>> {
    Box::pin(async move {
        let (mut branches, mut batches, mut first) = (Vec::new(), Vec::new(), 0);
        let shows_order = shows_order(relation);
        for branch in &relation.branches {
            let rows = context.runtime.rows(&fill(&branch.plan, feed)?).await?;
            context
                .solver
                .reservation
                .grow(bytes_of(rows.columns()) + ROW_BYTES * rows.num_rows())?;
            let mut lookups = Vec::new();
            for lookup in &branch.lookups {
                let other = load(context, &lookup.relation, feed).await?;
                let codes = other.index.find(rows.project(&lookup.keys)?.columns())?;
                let numbers = other
                    .order
                    .as_ref()
                    .map(|order| order.numbers.find(rows.project(&lookup.identity)?.columns()));
                lookups.push(Lookup {
                    codes,
                    numbers: numbers.transpose()?.unwrap_or_default(),
                    other,
                });
            }
            let players = |&(table, at): &(usize, usize)| {
                Ok((table, context.numbering.variables(table, rows.column(at))?))
            };
            let arguments =
                branch.arguments.iter().flat_map(|argument| argument.0.iter().chain([&argument.1]));
            let terms = branch.conditions.iter().chain(&branch.order).chain(arguments);
            let read: Vec<usize> =
                terms.flat_map(Term::columns).chain(branch.row_ids.iter().copied()).collect();
            let values = |(at, column)| {
                if read.contains(&at) { Values::new(column) } else { Ok(Values::Nothing) }
            };
            let is_player = |at: usize| branch.players.iter().any(|player| player.1 == at);
            let tie_breakers = (relation.keys..rows.num_columns())
                .filter(|&at| shows_order && !is_player(at))
                .filter_map(|at| {
                    make_comparator(rows.column(at), rows.column(at), SortOptions::default()).ok()
                });
            branches.push(Branch {
                first,
                tie_breakers: tie_breakers.collect(),
                players: branch.players.iter().map(players).collect::<Outcome<_>>()?,
                row_ids: branch.row_ids.clone(),
                conditions: branch.conditions.clone(),
                arguments: branch.arguments.clone(),
                order: branch.order.clone(),
                scope: Scope {
                    columns: rows
                        .columns()
                        .iter()
                        .enumerate()
                        .map(values)
                        .collect::<Outcome<_>>()?,
                    lookups,
                },
            });
            first += rows.num_rows();
            batches.push(rows);
        }
        let (index, codes) = Dictionary::new(&stacked(&batches, 0..relation.keys)?)?;
        let places = (0u32..)
            .zip(&batches)
            .flat_map(|(branch, rows)| (0..rows.num_rows() as u32).map(move |row| (branch, row)));
        let window = relation.window.as_ref().filter(|window| window.frame != Frame::ALL);
        Ok(LoadedRelation {
            aggregates: relation.aggregates.clone(),
            rows: Groups::new(index.len(), codes.iter().copied().zip(places)),
            order: window
                .map(|window| order(window, &batches, index.len()))
                .transpose()?
                .map(Box::new),
            built: vec![None; if window.is_some() { 0 } else { index.len() }],
            branches,
            index,
        })
    })
}

/// Whether a game follows the order of rows that have the same players. Its parts are numbered as they are
/// built, and the sampler goes by those numbers. Other relations are spared the sorting.
fn shows_order(relation: &Relation) -> bool {
    relation.window.is_some() || relation.branches.iter().any(|branch| !branch.lookups.is_empty())
}

/// Some columns of all branches, one branch after the other.
fn stacked(
    batches: &[RecordBatch],
    columns: impl IntoIterator<Item = usize>,
) -> Outcome<Vec<ArrayRef>> {
    let column = |at: usize| {
        let parts =
            batches.iter().map(|rows| cast(rows.column(at), batches[0].column(at).data_type()));
        let parts = parts.collect::<Result<Vec<_>, _>>()?;
        concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())
    };
    Ok(columns.into_iter().map(column).collect::<Result<_, _>>()?)
}

fn order(window: &Window, batches: &[RecordBatch], partitions: usize) -> Outcome<Order> {
    let (numbers, codes) = Dictionary::new(&stacked(batches, window.identity.iter().copied())?)?;
    if numbers.len() < codes.len() {
        return Fallback::Rerun("a window over rows that nothing tells apart".into()).fail();
    }
    let mut keys = None;
    if !window.keys.is_empty() {
        let columns = stacked(batches, window.keys.iter().copied())?;
        let field = |(column, &(descending, nulls_first)): (&ArrayRef, _)| {
            SortField::new_with_options(
                column.data_type().clone(),
                SortOptions { descending, nulls_first },
            )
        };
        let converter = RowConverter::new(columns.iter().zip(&window.order).map(field).collect())?;
        keys = Some(
            converter
                .convert_columns(&columns.iter().map(canonical).collect::<Result<Vec<_>, _>>()?)?,
        );
    }
    let partitions = (0..partitions).map(|_| None).collect();
    Ok(Order { window: window.clone(), numbers, keys, places: vec![0; codes.len()], partitions })
}
