//! `FACTORS`: the relation is computed in both states and its rows are matched. The query then runs on each set of players.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch, StringArray, UInt32Array,
    new_empty_array,
};
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{
    SortColumn, cast, is_not_null, lexsort_to_indices, take, take_record_batch,
};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::config::ConfigOptions;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use shapql_planner::factors::{Factored, LOST, NEW, OTHER};
use shapql_planner::{Plan, PlayerRows, RuledOut, changed_name};
use shapql_sql::{Explain, Method};

use super::games;
use super::planning::{planned, with_tables};
use crate::ErrorKind;
use crate::columns::{Cells, Dictionary, MISSING, table_of};
use crate::error::{Outcome, fail};
use crate::players::{Change, Endogenous, Numbering, Source, States};
use crate::runtime::{Runtime, bytes_of};
use crate::solve::{Explained, Settings};

/// With more players the values are sampled, unless the statement asks for exact ones.
const MAX_EXACT: usize = 12;

/// The relation's rows in both states, side by side.
struct Matched {
    /// As [`Factored::matched_types`] lists them.
    columns: Vec<ArrayRef>,
    /// The players that change anything.
    players: Vec<String>,
}

/// A table with a row for each player, which arrives with that player.
fn switches(players: &[String]) -> Outcome<(Endogenous, LogicalPlan)> {
    let names = RecordBatch::try_from_iter([(
        "name",
        Arc::new(StringArray::from(players.to_vec())) as ArrayRef,
    )])?;
    let source = Source {
        name: "factors".into(),
        table: Arc::new(MemTable::try_new(names.schema(), vec![vec![names]])?),
    };
    let scan = |table| LogicalPlanBuilder::scan("factors", provider_as_source(table), None);
    let numbered = scan(shapql_datasets::numbered(&source.table))?;
    let [name, id] = [0, 1].map(|at| Expr::from(numbered.schema().qualified_field(at)));
    let rows = numbered
        .project([name.clone(), id, changed_name(lit(1i64), name).alias("player")])?
        .build()?;
    let change = Change {
        sources: [source.clone(), source.clone()],
        states: States::Given,
        changed: rows.clone(),
        key: Vec::new(),
        found: Arc::default(),
    };
    let players = PlayerRows { rows: rows.into(), grouped: true, dimensions: 1 };
    let plain = scan(Arc::clone(&source.table))?.build()?;
    Ok((Endogenous { change: Some(change), ..Endogenous::plain(source, players) }, plain))
}

/// The plan of the query over the matched rows, and its table of switches.
fn plan_over(
    factored: &Factored,
    matched: Matched,
    explain: &Explain,
    tables: &[Endogenous],
    config: &ConfigOptions,
) -> Outcome<(Arc<Plan>, Endogenous)> {
    let ((table, switches), rows) = (switches(&matched.players)?, table_of(matched.columns)?);
    let query = with_tables(tables, None, |tables| factored.switched(&rows, &switches, tables))?;
    let ruled_out = RuledOut { lineage: Some("FACTORS".into()), ..RuledOut::default() };
    Ok((planned(&query, explain, (std::slice::from_ref(&table), None), config, &ruled_out)?, table))
}

/// The plan before any row is read, for the result's columns and for `PLAN`.
pub(super) fn plan(
    factored: &Factored,
    explain: &Explain,
    tables: &[Endogenous],
    config: &ConfigOptions,
) -> Outcome<Arc<Plan>> {
    let empty = Matched {
        columns: factored.matched_types().iter().map(new_empty_array).collect(),
        players: factored.players(),
    };
    Ok(plan_over(factored, empty, explain, tables, config)?.0)
}

/// The column with only its total as after, and with only its shares as after. A state whose total is 0 has the
/// shares of the other.
fn half_moved(before: &ArrayRef, after: &ArrayRef, is_in_both: &BooleanArray) -> [ArrayRef; 2] {
    let states = [before, after].map(|column| column.as_primitive::<Float64Type>());
    let totals = states.map(|column| {
        shapql_lineage::game::total(
            column
                .iter()
                .zip(is_in_both.values())
                .filter_map(|(amount, is_so)| amount.filter(|_| is_so)),
        )
    });
    [0, 1].map(|shares| {
        let total = 1 - shares;
        let amount = |row: usize| match is_in_both.value(row) && totals[shares] != 0.0 {
            true => states[shares]
                .is_valid(row)
                .then(|| states[shares].value(row) * (totals[total] / totals[shares])),
            false => states[total].is_valid(row).then(|| states[total].value(row)),
        };
        Arc::new(Float64Array::from_iter((0..is_in_both.len()).map(amount))) as ArrayRef
    })
}

/// A state's rows in the order of their key, and the dictionary of that. It fails if a key repeats.
fn indexed(
    rows: RecordBatch,
    factored: &Factored,
    state: &str,
) -> Outcome<(RecordBatch, Vec<ArrayRef>, Dictionary)> {
    let key_of = |rows: &RecordBatch| match &rows.columns()[factored.columns.len()..] {
        [] => vec![Arc::new(BooleanArray::from(vec![true; rows.num_rows()])) as ArrayRef],
        key => key.to_vec(),
    };
    // In this order, sums of floats do not depend on the threads.
    let order: Vec<SortColumn> =
        key_of(&rows).into_iter().map(|values| SortColumn { values, options: None }).collect();
    let rows = take_record_batch(&rows, &lexsort_to_indices(&order, None)?)?;
    let key = key_of(&rows);
    let (dictionary, codes) = Dictionary::new(&key)?;
    let Some(repeat) = (0..codes.len()).find(|&row| codes[row] as usize != row) else {
        return Ok((rows, key, dictionary));
    };
    let shown: Vec<String> = factored
        .key()
        .iter()
        .zip(Cells::new(&key)?.row(repeat))
        .map(|(name, cell)| format!("{name} = {cell}"))
        .collect();
    let rows = if shown.is_empty() {
        "there are several rows".into()
    } else {
        format!("the key {} occurs twice", shown.join(", "))
    };
    fail(
        ErrorKind::Data,
        format!(
            "{rows} {state} the change, so the rows that have the factors cannot be matched; add a column to the KEY, or compute the \
             factors in a subquery whose GROUP BY makes one row of each key"
        ),
    )
}

impl Matched {
    fn new(
        factored: &Factored,
        before: RecordBatch,
        after: RecordBatch,
        has_other_changes: bool,
    ) -> Outcome<Self> {
        let (before, after) = rayon::join(
            || indexed(before, factored, "before"),
            || indexed(after, factored, "after"),
        );
        let ((before, old_key, old_index), (after, key, index)) = (before?, after?);
        // The rows after come first, and then those that are lost.
        let lost = index
            .find(&old_key)?
            .into_iter()
            .zip(0..)
            .filter(|&(code, _)| code == MISSING)
            .map(|(_, row)| Some(row));
        let old_rows: UInt32Array = old_index
            .find(&key)?
            .into_iter()
            .map(|code| (code != MISSING).then_some(code))
            .chain(lost)
            .collect();
        let rows: UInt32Array = (0..old_rows.len() as u32)
            .map(|row| ((row as usize) < after.num_rows()).then_some(row))
            .collect();
        let (was_there, is_there) = (is_not_null(&old_rows)?, is_not_null(&rows)?);
        let is_in_both = BooleanArray::new(was_there.values() & is_there.values(), None);

        let arrivals = [
            (NEW, was_there.false_count() > 0),
            (LOST, is_there.false_count() > 0),
            (OTHER, has_other_changes),
        ];
        let mut players: Vec<String> = arrivals
            .into_iter()
            .filter(|(_, matters)| *matters)
            .map(|(name, _)| name.into())
            .collect();
        let mut columns: Vec<ArrayRef> =
            vec![Arc::new(was_there.clone()), Arc::new(is_there.clone())];
        let types = factored.matched_types();
        for (at, column) in factored.columns.iter().enumerate() {
            let taken = |state: &RecordBatch, rows| {
                cast(&take(state.column(at), rows, None)?, &types[columns.len()])
            };
            let (old, new) = (taken(&before, &old_rows)?, taken(&after, &rows)?);
            // A row that is in one state only keeps its values.
            let (old, new) = (zip(&was_there, &old, &new)?, zip(&is_there, &new, &old)?);
            if distinct(&old, &new).map_or(true, |differs| differs.true_count() > 0) {
                players.extend([&column.player].into_iter().chain(&column.mix).cloned());
            }
            let halves = column.mix.as_ref().map(|_| half_moved(&old, &new, &is_in_both));
            columns.extend([old, new].into_iter().chain(halves.into_iter().flatten()));
        }
        players.sort_unstable();
        players.dedup();
        Ok(Self { columns, players })
    }
}

/// `tables` are those that change, with their changes found. Also tells whether rows are known to arrive, and to leave.
pub(super) async fn solve(
    runtime: &Runtime,
    factored: &Arc<Factored>,
    explain: &Explain,
    tables: &[Endogenous],
    mut settings: Settings,
) -> Outcome<(Explained, [bool; 2])> {
    let config = runtime.state.config_options();
    let [before, after] = with_tables(tables, None, |tables| factored.states(tables, config))?;
    let has_other_changes = with_tables(tables, None, |tables| factored.has_other_changes(tables))?;
    let ((before, after), shared) =
        (futures::try_join!(runtime.rows(&before), runtime.rows(&after))?, Arc::clone(factored));
    // A total has its one row even over no rows.
    let seen = [&after, &before].map(|rows| rows.num_rows() > 1);
    let matched =
        runtime.compute(move || Matched::new(&shared, before, after, has_other_changes)).await?;
    let reservation = runtime.reserve("the rows that have the factors");
    reservation.grow(bytes_of(&matched.columns))?;
    if matched.players.len() > MAX_EXACT && settings.method == Method::Auto && !settings.exact {
        settings.method = Method::Sample;
    }
    let seen = seen.map(|is_seen| is_seen && !matched.players.is_empty());
    let (plan, table) = plan_over(factored, matched, explain, tables, config)?;
    let numbering = Numbering::new(runtime, std::slice::from_ref(&table), None).await?;
    Ok((games::solve(runtime, plan, vec![table], numbering, settings).await?, seen))
}
