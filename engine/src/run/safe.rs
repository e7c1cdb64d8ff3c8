//! The safe plan: read-once lineages from the atoms' own rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_empty_array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{concat, filter_record_batch, take};
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use shapql_lineage::{Formula, Method, Node, ReadOnce};
use shapql_planner::{Input, Key, Route, SafePlan, Step, scans};

use super::keys::{Dictionary, MISSING};
use super::{Groups, Run, Solution, Solved};
use crate::error::Outcome;
use crate::players::{NOBODY, present};

/// The values that a variable can have: those of the first atom that was read with it.
struct Domain {
    dictionary: Dictionary,
    column: ArrayRef,
}

/// Rows of coded variables, each with its lineage.
#[derive(Default)]
struct Table {
    columns: Vec<(usize, Vec<u32>)>,
    lineages: Vec<Node>,
}

pub(super) async fn run(run: &Run<'_>, plan: &SafePlan) -> Outcome<Solved> {
    let last = plan.inputs.iter().flat_map(|input| &input.variables).max();
    let mut domains: Vec<Option<Arc<Domain>>> = vec![None; last.map_or(0, |last| last + 1)];
    let mut tables: Vec<Table> = plan.inputs.iter().map(|_| Table::default()).collect();
    let mut pending = Vec::new();
    for (at, input) in plan.inputs.iter().enumerate() {
        pending.push((size(run, input).await?, at));
    }
    // Small atoms come first, so that the rows of large ones that join nothing are never kept.
    pending.sort_unstable();
    while !pending.is_empty() {
        let is_connected = |&(_, at): &(usize, usize)| {
            plan.inputs[at].variables.iter().any(|&v| domains[v].is_some())
        };
        let (_, at) = pending.remove(pending.iter().position(is_connected).unwrap_or(0));
        tables[at] = load(run, &plan.inputs[at], &mut domains).await?;
    }

    let whole = Arc::clone(run.plan);
    let build = move || {
        let Route::Safe(plan) = &whole.route else { unreachable!("the route is the safe plan") };
        let domains: Vec<Arc<Domain>> = domains.into_iter().flatten().collect();
        let sizes = domains.iter().map(|domain| domain.dictionary.len()).collect();
        let mut builder = Builder { formula: Formula::new(), tables, sizes };
        let roots = builder.step(&plan.root);
        let keys = plan.keys.iter().map(|key| match key {
            Key::Constant(value) => Ok(value.to_array_of_size(roots.lineages.len())?),
            Key::Variable(variable) => {
                let Domain { dictionary, column } = &*domains[*variable];
                let rows =
                    roots.column(*variable).iter().map(|&code| dictionary.firsts[code as usize]);
                Ok(take(column, &UInt32Array::from_iter_values(rows), None)?)
            }
        });
        Ok((keys.collect::<Outcome<Vec<_>>>()?, roots.lineages, builder.formula))
    };
    let (keys, lineages, formula) = run.runtime.compute(build).await?;
    let feed = RecordBatch::try_from_iter(keys.iter().map(|key| ("", Arc::clone(key))))?;
    let answers = run.answers(&[vec![feed]]).await?;

    // Only a false `SELECT EXISTS` has no row here, and it is false on every set of players.
    let mut roots = vec![Node::TRUE; answers.game_count()];
    for (game, lineage) in
        answers.index.find(&keys)?.into_iter().zip(lineages).filter(|found| found.0 != MISSING)
    {
        roots[game as usize] = lineage;
    }
    let solving = Arc::clone(&run.solving);
    let solve = move || {
        let read_once = ReadOnce::new(formula);
        let solve = |&root: &Node| {
            let values = solving.solver.solve_read_once(&read_once, root)?;
            let mut solution: Solution = solving.solution(&values);
            solving.draw(&mut solution, read_once.formula(), root);
            if values.method() == Method::Compile {
                solution.method = "safe_plan".into();
            }
            Ok(solution)
        };
        roots.par_iter().map(solve).collect()
    };
    Ok((answers, run.runtime.compute(solve).await?))
}

/// The number of rows that an input reads.
async fn size(run: &Run<'_>, input: &Input) -> Outcome<usize> {
    match (input.table, scans(&input.plan).pop()) {
        (Some(table), _) => Ok(run.numbering.row_count(table)),
        (None, Some(scan))
            if scan.source.table_type() == datafusion::datasource::TableType::Base =>
        {
            run.runtime.count(datafusion::logical_expr::LogicalPlan::TableScan(scan)).await
        }
        _ => Ok(0),
    }
}

/// The rows of one batch that fit the domains known so far.
struct Piece {
    /// For each variable: its codes if it has a domain, and else its values.
    columns: Vec<Result<Vec<u32>, ArrayRef>>,
    players: Vec<u32>,
}

async fn load(run: &Run<'_>, input: &Input, domains: &mut [Option<Arc<Domain>>]) -> Outcome<Table> {
    let known: Vec<_> = input.variables.iter().map(|&variable| domains[variable].clone()).collect();
    let (numbering, table) = (Arc::clone(&run.numbering), input.table);
    let probe = move |mut batch: RecordBatch| {
        let find = |(domain, column): (&Option<Arc<Domain>>, &ArrayRef)| {
            domain
                .as_ref()
                .map(|domain| domain.dictionary.find(std::slice::from_ref(column)))
                .transpose()
        };
        let mut codes = known.iter().zip(batch.columns()).map(find).collect::<Outcome<Vec<_>>>()?;
        let joins = |codes: &Vec<u32>| {
            BooleanBuffer::collect_bool(codes.len(), |row| codes[row] != MISSING)
        };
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
        Ok(Piece { columns: columns.collect(), players })
    };
    let mut pieces: Vec<Piece> =
        run.runtime.map(&input.plan, probe).await?.into_iter().flatten().collect();
    pieces.sort_by_key(|piece| piece.players.first().copied());

    let mut columns = Vec::new();
    for (at, &variable) in input.variables.iter().enumerate() {
        let mut codes = pieces
            .iter()
            .flat_map(|piece| piece.columns[at].as_deref())
            .collect::<Vec<_>>()
            .concat();
        if domains[variable].is_none() {
            let values: Vec<_> = pieces
                .iter()
                .filter_map(|piece| piece.columns[at].as_ref().err())
                .map(AsRef::as_ref)
                .collect();
            let column = if values.is_empty() {
                new_empty_array(input.plan.schema().field(at).data_type())
            } else {
                concat(&values)?
            };
            let dictionary;
            (dictionary, codes) = Dictionary::new(std::slice::from_ref(&column))?;
            domains[variable] = Some(Arc::new(Domain { dictionary, column }));
        }
        columns.push((variable, codes));
    }
    let mut lineages = Vec::with_capacity(pieces.iter().map(|piece| piece.players.len()).sum());
    pieces
        .iter()
        .for_each(|piece| lineages.extend(piece.players.iter().map(|&player| present(player))));
    Ok(Table { columns, lineages })
}

impl Table {
    fn has(&self, variable: usize) -> bool {
        self.columns.iter().any(|column| column.0 == variable)
    }

    fn column(&self, variable: usize) -> &[u32] {
        self.columns.iter().find(|column| column.0 == variable).map_or(&[], |column| &column.1)
    }

    fn pick(&self, variable: usize, rows: &[u32]) -> (usize, Vec<u32>) {
        let codes = self.column(variable);
        (variable, rows.iter().map(|&row| codes[row as usize]).collect())
    }
}

struct Builder {
    formula: Formula,
    tables: Vec<Table>,
    /// The size of each variable's domain.
    sizes: Vec<usize>,
}

impl Builder {
    fn step(&mut self, step: &Step) -> Table {
        match step {
            Step::Rows(input) => std::mem::take(&mut self.tables[*input]),
            Step::Any(kept, input) => {
                let input = self.step(input);
                self.project(&input, kept)
            }
            Step::All(inputs) => {
                let mut rest: Vec<Table> = inputs.iter().map(|input| self.step(input)).collect();
                let mut joined = rest.remove(0);
                while !rest.is_empty() {
                    let shares =
                        |other: &Table| other.columns.iter().any(|column| joined.has(column.0));
                    let next = rest.remove(rest.iter().position(shares).unwrap_or(0));
                    joined = self.join(&joined, &next);
                }
                joined
            }
        }
    }

    /// One code for each row of `tables` in turn, the same where `variables` agree, and their number.
    fn combine(&self, tables: &[&Table], variables: &[usize]) -> (Vec<u32>, usize) {
        let column = |variable| {
            tables.iter().map(|table| table.column(variable)).collect::<Vec<_>>().concat()
        };
        let Some((&first, rest)) = variables.split_first() else {
            return (vec![0; tables.iter().map(|table| table.lineages.len()).sum()], 1);
        };
        let (mut codes, mut count) = (column(first), self.sizes[first]);
        for &variable in rest {
            // One variable often determines the next, so each code's first pair is not hashed.
            let (mut firsts, mut pairs) = (vec![(MISSING, 0); count], FxHashMap::default());
            count = 0;
            for (code, other) in codes.iter_mut().zip(column(variable)) {
                let first = &mut firsts[*code as usize];
                if first.0 == MISSING {
                    *first = (other, count as u32);
                }
                *code = match first.0 == other {
                    true => first.1,
                    false => *pairs.entry((*code, other)).or_insert(count as u32),
                };
                count += usize::from(*code as usize == count);
            }
        }
        (codes, count)
    }

    fn project(&mut self, input: &Table, kept: &[usize]) -> Table {
        let (codes, count) = self.combine(&[input], kept);
        let groups = Groups::new(count, codes.iter().copied().zip(0u32..));
        let (mut firsts, mut lineages) = (Vec::new(), Vec::new());
        for rows in (0..count as u32).map(|group| groups.get(group)).filter(|rows| !rows.is_empty())
        {
            firsts.push(rows[0]);
            lineages.push(self.formula.or(rows.iter().map(|&row| input.lineages[row as usize])));
        }
        Table {
            columns: kept.iter().map(|&variable| input.pick(variable, &firsts)).collect(),
            lineages,
        }
    }

    fn join(&mut self, left: &Table, right: &Table) -> Table {
        let (shared, added): (Vec<usize>, Vec<usize>) =
            right.columns.iter().map(|column| column.0).partition(|&v| left.has(v));
        let (codes, count) = self.combine(&[left, right], &shared);
        let (of_left, of_right) = codes.split_at(left.lineages.len());
        let partners = Groups::new(count, of_right.iter().copied().zip(0u32..));
        let (mut lefts, mut rights, mut lineages) = (Vec::new(), Vec::new(), Vec::new());
        for (row, &code) in (0u32..).zip(of_left) {
            for &partner in partners.get(code) {
                lefts.push(row);
                rights.push(partner);
                lineages.push(
                    self.formula
                        .and([left.lineages[row as usize], right.lineages[partner as usize]]),
                );
            }
        }
        let own = left.columns.iter().map(|column| left.pick(column.0, &lefts));
        Table {
            columns: own
                .chain(added.iter().map(|&variable| right.pick(variable, &rights)))
                .collect(),
            lineages,
        }
    }
}
