//! Which columns `*` stands for: those that can describe a group.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use shapql_planner::{JoinedTable, player_rows};
use shapql_segments::{State, Table};

use super::codes::{Coded, has_conditions, is_ordered};
use crate::ErrorKind;
use crate::columns::Dictionary;
use crate::error::{Outcome, fail};
use crate::players::{Item, Recipe};
use crate::runtime::{Runtime, rows};

/// The most items of one search.
const MAX_ITEMS: usize = 100;
/// A table's first rows, by which ids are known before all rows are read.
const SAMPLE: usize = 10_000;

/// A number with more values than this is a measurement, and no label.
const MAX_LABELS: u32 = 50;
/// From this correlation on, a measurement says the same as a column of the metric.
const SAME_THING: f64 = 0.8;

/// Whether an item is a time, or by its name a part of the calendar.
fn is_time(item: &Item) -> bool {
    let name = item.text.trim_matches('"').to_lowercase();
    let is_part = ["year", "quarter", "month", "week", "day"]
        .contains(&name.rsplit(['_', ' ', '.']).next().unwrap_or_default());
    item.data_type.is_temporal() || is_part
}

/// Whether an item is a measurement that rises and falls with what the metric aggregates, as the delay of an arrival does
/// with that of the departure. Its segments would only say that large values are large.
fn restates_metric(item: &Item, coded: &Coded, table: &Table) -> Outcome<bool> {
    if !item.data_type.is_numeric() || coded.null() <= MAX_LABELS {
        return Ok(false);
    }
    let values = cast(&coded.values, &DataType::Float64)?;
    let values = values.as_primitive::<Float64Type>().values();
    let correlation = |column: &Vec<f64>| {
        let pairs = coded
            .codes
            .iter()
            .zip(column)
            .filter_map(|(&code, &amount)| Some([*values.get(code as usize)?, amount]));
        let pairs = pairs.filter(|pair| pair.iter().all(|number| number.is_finite()));
        let (count, sums) = pairs.clone().fold((0.0, [0.0; 2]), |(count, sums), pair| {
            (count + 1.0, [sums[0] + pair[0], sums[1] + pair[1]])
        });
        let [xx, yy, xy] = pairs
            .map(|pair| [0, 1].map(|at| pair[at] - sums[at] / count))
            .fold([0.0; 3], |[xx, yy, xy], [x, y]| [xx + x * x, yy + y * y, xy + x * y]);
        xy / (xx * yy).sqrt()
    };
    Ok(table.columns.iter().any(|column| correlation(column).abs() >= SAME_THING))
}

fn is_named_like_id(name: &str) -> bool {
    let lower = name.to_lowercase();
    ["id", "uuid", "guid"].contains(&&*lower)
        || ["_id", " id", "uuid", "key"].iter().any(|end| lower.ends_with(end))
        || name.ends_with("Id")
        || name.ends_with("ID")
}

/// Whether a sample of a column shows that it names single rows or things, and no groups. In a joined table a name
/// may well be unique, as a country's is.
fn is_id(name: &str, sample: &ArrayRef, is_joined: bool) -> Outcome<bool> {
    let (rows, distinct) = (
        sample.len() - sample.logical_null_count(),
        Dictionary::new(std::slice::from_ref(sample))?.0.len(),
    );
    let is_unique = 10 * distinct > 9 * rows;
    Ok(match sample.data_type() {
        _ if is_named_like_id(name) => is_joined || distinct > 100 || is_unique,
        data_type if data_type.is_integer() => !is_joined && distinct >= rows && rows >= 50,
        data_type if is_ordered(data_type) => false,
        _ => distinct > SAMPLE / 2 || !is_joined && is_unique && rows >= 50,
    })
}

/// Those of `columns`, which are of `table`, that are no ids.
async fn without_ids(
    runtime: &Runtime,
    table: LogicalPlan,
    columns: Vec<Item>,
    is_joined: bool,
) -> Outcome<Vec<Item>> {
    if columns.is_empty() {
        return Ok(columns);
    }
    // With one partition the first rows are always the same.
    let mut serial = runtime.state.clone();
    serial.config_mut().options_mut().execution.target_partitions = 1;
    let first = LogicalPlanBuilder::from(table)
        .project(columns.iter().map(|item| item.expr.clone()))?
        .limit(0, Some(SAMPLE))?;
    let (sample, mut kept) =
        (rows(&serial, &player_rows(first.build()?, serial.config_options())?).await?, Vec::new());
    for ((item, column), field) in
        columns.into_iter().zip(sample.columns()).zip(sample.schema().fields())
    {
        if !is_id(field.name(), column, is_joined)? {
            kept.push(item);
        }
    }
    Ok(kept)
}

fn exprs(items: &[Item]) -> Vec<Expr> {
    items.iter().map(|item| item.expr.clone()).collect()
}

/// Leaves `recipe` the items that are worth reading.
pub(crate) async fn before_reading(runtime: &Runtime, recipe: &mut Recipe) -> Outcome<()> {
    let (mut items, mut others): (Vec<_>, Vec<_>) =
        std::mem::take(&mut recipe.items).into_iter().partition(|item| item.is_listed);
    if let Some(item) = items.iter().find(|item| !has_conditions(&item.data_type)) {
        let cause = format!(
            "the item `{}` is of the type {}, for which BY SEGMENTS can write no condition; cast it to text",
            item.text, item.data_type
        );
        return fail(ErrorKind::Query, cause);
    }
    let listed = exprs(&items);
    others.retain(|item| has_conditions(&item.data_type));
    let own_rows = recipe
        .found
        .as_ref()
        .map_or(Ok(recipe.rows.clone()), |found| found.filled(&recipe.rows))?;
    for (at, table) in [own_rows]
        .into_iter()
        .chain(recipe.joined.iter().map(|table: &JoinedTable| table.rows.clone()))
        .enumerate()
    {
        let columns = table.schema().columns();
        let of_table = others
            .extract_if(.., |item| {
                item.expr.try_as_col().is_some_and(|column| columns.contains(column))
            })
            .collect();
        items.extend(without_ids(runtime, table, of_table, at > 0).await?);
    }

    recipe.check_keys(runtime, &exprs(&items)).await?;
    recipe.check_one_value(runtime, &listed).await?;
    // With a further column, a table whose key repeats could give a row two values after all.
    items.retain(|item| item.is_listed || !recipe.may_repeat(std::slice::from_ref(&item.expr)));
    if items.len() > MAX_ITEMS {
        let cause = format!(
            "BY SEGMENTS has {} items, and takes at most {MAX_ITEMS}; list some, or use * EXCLUDE (…)",
            items.len()
        );
        return fail(ErrorKind::Limit, cause);
    }
    recipe.items = items;
    Ok(())
}

/// The share of the rows that the states have in common, by an item's values: 1 if both are spread alike over them.
fn overlap(states: &[State], coded: &Coded, is_ordered: bool) -> f64 {
    let width = if is_ordered { coded.null().div_ceil(64).max(1) } else { 1 };
    let (mut counts, mut totals) = (vec![[0.0; 2]; (coded.null() / width) as usize + 1], [0.0; 2]);
    for (states, &code) in states.iter().zip(&coded.codes) {
        for state in states.each() {
            counts[(code / width) as usize][state] += 1.0;
            totals[state] += 1.0;
        }
    }
    match totals.contains(&0.0) {
        true => 1.0,
        false => counts
            .iter()
            .map(|[before, after]: &[f64; 2]| (before / totals[0]).min(after / totals[1]))
            .sum(),
    }
}

/// Drops the columns of `*` that have one value, that repeat an earlier one or the metric, or that merely tell before from after.
pub(crate) fn after_reading(
    runtime: &Runtime,
    name: &str,
    table: &Table,
    items: &mut Vec<(Item, Coded)>,
) -> Outcome<()> {
    let (mut kept, states, mut restating) =
        (Vec::<(Item, Coded)>::new(), &table.states, Vec::new());
    for (item, coded) in items.drain(..) {
        // A date that only lags the periods, as that of an order does its shipping, overlaps them at the edge.
        let least = if is_time(&item) { 0.5 } else { 0.02 };
        let is_usable = item.is_listed
            || coded.codes.iter().any(|&code| code != coded.codes[0])
                && kept.iter().all(|(_, other)| other.codes != coded.codes)
                && overlap(states, &coded, is_ordered(&item.data_type)) >= least;
        if is_usable && !item.is_listed && restates_metric(&item, &coded, table)? {
            restating.push(item.text);
        } else if is_usable {
            kept.push((item, coded));
        }
    }
    if !restating.is_empty() {
        runtime.warn(format!(
            "no segment is told by {}, which rises and falls with what the metric aggregates; to search by it, list it beside the *",
            restating.join(" or ")
        ));
    }
    *items = kept;
    if items.is_empty() && !states.is_empty() {
        let cause = format!(
            "no column of `{name}` can describe a segment: each is an id, is aggregated by the metric, has one value, or only tells \
             before from after; list the items, as in BY SEGMENTS (amount > 100), or join a table that describes the rows"
        );
        return fail(ErrorKind::Query, cause);
    }
    Ok(())
}
