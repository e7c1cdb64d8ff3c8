//! The rows of a safe plan's atoms, with a code for each value.
//!
//! The first atom that is read with a variable gives it a *domain*. A later row whose value is not in
//! the domain joins nothing, and is dropped as it streams past.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_empty_array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{concat, filter_record_batch};
use datafusion::arrow::datatypes::DataType;
use datafusion::datasource::TableType;
use datafusion::logical_expr::LogicalPlan;
use shapql_planner::{Input, scans};

use super::steps::Relation;
use crate::columns::{Dictionary, MISSING};
use crate::error::Outcome;
use crate::players::{NOBODY, Numbering, present};
use crate::runtime::bytes_of;
use crate::solve::RouteContext;

/// The values that a variable can have.
pub(super) struct Domain {
    pub dictionary: Dictionary,
    pub column: ArrayRef,
}

/// A table for each input, and the domain of each variable.
pub(super) async fn load_all(
    context: &RouteContext<'_>,
    inputs: &[Input],
) -> Outcome<(Vec<Relation>, Vec<Arc<Domain>>)> {
    let last = inputs.iter().flat_map(|input| &input.variables).max();
    let mut domains: Vec<Option<Arc<Domain>>> = vec![None; last.map_or(0, |last| last + 1)];
    let mut tables: Vec<Relation> = inputs.iter().map(|_| Relation::default()).collect();
    let mut pending = Vec::new();
    for (at, input) in inputs.iter().enumerate() {
        pending.push((size(context, input).await?, at));
    }
    // Small atoms come first, so that the rows of large ones that join nothing are never kept.
    pending.sort_unstable();
    while !pending.is_empty() {
        let is_connected =
            |&(_, at): &(usize, usize)| inputs[at].variables.iter().any(|&v| domains[v].is_some());
        let (_, at) = pending.remove(pending.iter().position(is_connected).unwrap_or(0));
        tables[at] = load(context, &inputs[at], &mut domains).await?;
    }
    Ok((tables, domains.into_iter().flatten().collect()))
}

/// The number of rows that an input reads.
async fn size(context: &RouteContext<'_>, input: &Input) -> Outcome<usize> {
    match (input.table, scans(&input.plan).pop()) {
        (Some(table), _) => Ok(context.numbering.row_count(2 * table)),
        (None, Some(scan)) if scan.source.table_type() == TableType::Base => {
            context.runtime.count(LogicalPlan::TableScan(scan)).await
        }
        _ => Ok(0),
    }
}

/// The rows of one batch that fit the domains known so far.
struct CodedBatch {
    /// For each variable: its codes if it has a domain, and else its values.
    columns: Vec<Result<Vec<u32>, ArrayRef>>,
    players: Vec<u32>,
}

impl CodedBatch {
    /// About the most that its rows will take: here, in their table, and as wires.
    fn bytes(&self) -> usize {
        let of_column = |column: &Result<Vec<u32>, ArrayRef>| match column {
            Ok(codes) => 2 * size_of_val(&codes[..]),
            Err(values) => 2 * bytes_of(std::slice::from_ref(values)) + 12 * values.len(),
        };
        3 * size_of_val(&self.players[..]) + self.columns.iter().map(of_column).sum::<usize>()
    }
}

async fn load(
    context: &RouteContext<'_>,
    input: &Input,
    domains: &mut [Option<Arc<Domain>>],
) -> Outcome<Relation> {
    let known: Vec<_> = input.variables.iter().map(|&variable| domains[variable].clone()).collect();
    let (numbering, table) = (Arc::clone(&context.numbering), input.table);
    let reservation = context.solver.reservation.clone();
    let pieces = context.runtime.map(&input.plan, move |batch| {
        let piece = probe(batch, &known, &numbering, table)?;
        reservation.grow(piece.bytes()).map(|()| piece)
    });
    let mut pieces: Vec<CodedBatch> = pieces.await?.into_iter().flatten().collect();
    pieces.sort_by_key(|piece| piece.players.first().copied());

    let mut columns = Vec::new();
    for (at, &variable) in input.variables.iter().enumerate() {
        let codes = if domains[variable].is_some() {
            pieces
                .iter()
                .flat_map(|piece| piece.columns[at].as_deref())
                .collect::<Vec<_>>()
                .concat()
        } else {
            let (domain, codes) =
                found_domain(&pieces, at, input.plan.schema().field(at).data_type())?;
            domains[variable] = Some(domain.into());
            codes
        };
        pieces.iter_mut().for_each(|piece| piece.columns[at] = Ok(Vec::new()));
        columns.push((variable, codes));
    }
    let mut lineages = Vec::with_capacity(pieces.iter().map(|piece| piece.players.len()).sum());
    for piece in pieces {
        lineages.extend(piece.players.iter().map(|&player| present(player)));
    }
    Ok(Relation { columns, lineages })
}

/// Looks a batch's values up in the domains that are `known`, and keeps the rows that are in all.
fn probe(
    mut batch: RecordBatch,
    known: &[Option<Arc<Domain>>],
    numbering: &Numbering,
    table: Option<usize>,
) -> Outcome<CodedBatch> {
    let find = |(domain, column): (&Option<Arc<Domain>>, &ArrayRef)| {
        domain
            .as_ref()
            .map(|domain| domain.dictionary.find(std::slice::from_ref(column)))
            .transpose()
    };
    let mut codes = known.iter().zip(batch.columns()).map(find).collect::<Outcome<Vec<_>>>()?;
    let joins =
        |codes: &Vec<u32>| BooleanBuffer::collect_bool(codes.len(), |row| codes[row] != MISSING);
    let joins = codes.iter().flatten().map(joins).reduce(|a, b| &a & &b);
    if let Some(joins) = joins.filter(|joins| joins.count_set_bits() < joins.len()) {
        for codes in codes.iter_mut().flatten() {
            *codes = joins.set_indices().map(|row| codes[row]).collect();
        }
        batch = filter_record_batch(&batch, &BooleanArray::new(joins, None))?;
    }
    let players = match table {
        Some(table) => numbering.variables(table, batch.column(known.len()))?,
        None => vec![NOBODY; batch.num_rows()],
    };
    let columns = codes
        .into_iter()
        .zip(batch.columns())
        .map(|(codes, values)| codes.ok_or_else(|| Arc::clone(values)));
    Ok(CodedBatch { columns: columns.collect(), players })
}

/// The domain that column `at` of the pieces makes, and the code of each row.
fn found_domain(
    pieces: &[CodedBatch],
    at: usize,
    data_type: &DataType,
) -> Outcome<(Domain, Vec<u32>)> {
    let values = pieces.iter().filter_map(|piece| piece.columns[at].as_ref().err());
    let values: Vec<_> = values.map(AsRef::as_ref).collect();
    let column = if values.is_empty() { new_empty_array(data_type) } else { concat(&values)? };
    let (dictionary, codes) = Dictionary::new(std::slice::from_ref(&column))?;
    Ok((Domain { dictionary, column }, codes))
}
