//! Warns where a new version of a table makes the key of a join repeat that was unique, or leaves rows without a
//! partner. Such rows look like any others among the players, and are mostly a fault of the data.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_arrays, take_record_batch};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use shapql_planner::join_faults::{JoinSide, Repair};
use shapql_planner::{EndogenousTables, scans};
use shapql_sql::Explain;

use super::planning::with_tables;
use crate::ErrorKind;
use crate::columns::{Cells, Dictionary, MISSING, Values, table_of};
use crate::error::Outcome;
use crate::players::{Endogenous, States};
use crate::runtime::{Runtime, here};
use crate::solve::Explained;

/// A side whose first so many rows repeat a key is not read on.
const FIRST_ROWS: usize = 2048;
/// A smaller part of an answer is rounding.
const LEAST_PART: f64 = 1e-9;

struct Check<'a> {
    runtime: &'a Runtime,
    tables: &'a [Endogenous],
    solved: &'a Explained,
    side: JoinSide,
}

fn rows_at(rows: &RecordBatch, places: impl IntoIterator<Item = u32>) -> Outcome<RecordBatch> {
    Ok(take_record_batch(rows, &UInt32Array::from_iter_values(places))?)
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// With six digits and its sign.
fn signed(amount: f64) -> String {
    let rounded: f64 = if amount.abs() < 1e5 {
        format!("{amount:.5e}").parse().unwrap_or(amount)
    } else {
        amount.round()
    };
    format!("{rounded:+}")
}

impl Check<'_> {
    fn keys(&self, is_own: bool, is_after: bool) -> Outcome<LogicalPlan> {
        Ok(with_tables(self.tables, None, |tables| self.side.keys(is_own, is_after, tables))?)
    }

    /// The keys of the side before the change, if it had any and none twice.
    async fn unique_keys(&self) -> Outcome<Option<Dictionary>> {
        let all = self.keys(true, false)?;
        let mut found = None;
        for plan in
            [LogicalPlanBuilder::from(all.clone()).limit(0, Some(FIRST_ROWS))?.build()?, all]
        {
            let keys = self.runtime.rows(&plan).await?;
            let (index, count) = (Dictionary::new(keys.columns())?.0, keys.num_rows());
            found = (count > 0 && index.len() == count).then_some(index);
            if found.is_none() || count < FIRST_ROWS {
                break;
            }
        }
        Ok(found)
    }

    /// The keys of the other side's rows that are not in `index`.
    async fn orphans(
        &self,
        is_after: bool,
        index: &Arc<Dictionary>,
    ) -> Outcome<Option<RecordBatch>> {
        let index = Arc::clone(index);
        let unmatched = move |keys: RecordBatch| {
            rows_at(
                &keys,
                (0..)
                    .zip(index.find(keys.columns())?)
                    .filter(|row| row.1 == MISSING)
                    .map(|row| row.0),
            )
        };
        let mut batches = self.runtime.map(&self.keys(false, is_after)?, unmatched).await?.concat();
        batches.retain(|batch| batch.num_rows() > 0);
        Ok(batches.first().map(|first| concat_batches(&first.schema(), &batches)).transpose()?)
    }

    /// What the answers owe to the fault in some keys, in words, unless that is nothing.
    async fn owed(&self, repair: Repair, keys: &[ArrayRef]) -> Outcome<Option<String>> {
        let (faulty, Explained { answers, solutions, plan, .. }) =
            (table_of(keys.to_vec())?, self.solved);
        let repaired =
            with_tables(self.tables, None, |tables| self.side.repaired(repair, &faulty, tables))?;
        let rows = self.runtime.rows(&repaired).await?;
        let (keys, value) = rows.columns().split_at(answers.keys.len());
        let (values, mut worths) =
            (value.first().map(Values::new).transpose()?, vec![0.0; answers.game_count()]);
        for (row, game) in
            answers.index.find(keys)?.into_iter().enumerate().filter(|row| row.1 != MISSING)
        {
            let worth = values.as_ref().map(|values| values.get(row, &[])).transpose()?;
            worths[game as usize] =
                worth.map_or(1.0, |worth| worth.map_or(0.0, |number| number.to_f64()));
        }
        let mut parts = Vec::new();
        for (game, repaired) in worths.into_iter().enumerate() {
            let [before, after] = solutions.get(game)?.ends;
            if (after - repaired).abs() > LEAST_PART * after.abs().max(repaired.abs()) {
                parts.push((game, after - repaired, after - before));
            }
        }
        let Some(&(game, part, change)) =
            parts.iter().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))
        else {
            return Ok(None);
        };
        let Some(name) = &answers.value else {
            return Ok(Some(format!(
                "That decides whether {} returned",
                counted(parts.len(), "answer") + if parts.len() == 1 { " is" } else { " are" }
            )));
        };
        let others = if parts.len() > 1 {
            format!(", and it moves {} too", counted(parts.len() - 1, "other answer"))
        } else {
            String::new()
        };
        Ok(Some(format!(
            "With all else as it is now, that makes {} of the change of {} in `{name}`{}{others}",
            signed(part),
            signed(change),
            answers.named(game, plan)?
        )))
    }

    /// The key's name, and its least value among these as an example.
    fn example(&self, keys: &[ArrayRef]) -> Outcome<[String; 2]> {
        let cells = Cells::new(keys)?;
        let least = (0..keys[0].len())
            .map(|row| cells.row(row))
            .min_by_key(|row| (row.concat().len(), row.clone()))
            .unwrap_or_default();
        Ok([self.side.key.join(", "), least.join(", ")]
            .map(|text| if keys.len() > 1 { format!("({text})") } else { text }))
    }

    async fn run(&self) -> Outcome<()> {
        let Some(old_index) = self.unique_keys().await? else { return Ok(()) };
        let ([faulty, other], old_index) = (&self.side.names, Arc::new(old_index));
        let mut index = Arc::clone(&old_index);
        if self.side.is_changed {
            let keys = self.runtime.rows(&self.keys(true, true)?).await?;
            let (new_index, codes) = Dictionary::new(keys.columns())?;
            let mut counts = vec![0; new_index.len()];
            codes.iter().for_each(|&code| counts[code as usize] += 1);
            let repeated = rows_at(
                &keys,
                new_index
                    .firsts
                    .iter()
                    .zip(counts)
                    .filter(|(_, count)| *count > 1)
                    .map(|(&row, _)| row),
            )?;
            if repeated.num_rows() > 0
                && let Some(owed) = self.owed(Repair::Repeats, repeated.columns()).await?
            {
                let [key, example] = self.example(repeated.columns())?;
                self.runtime.warn(format!(
                    "the join key {key} was unique in {faulty}, and now repeats for {}, such as {example}, in {}. So rows of {other} count \
                     more than once. {owed}",
                    counted(repeated.num_rows(), "value"),
                    counted(keys.num_rows() - new_index.len(), "extra row"),
                ));
            }
            index = new_index.into();
        }

        let Some(orphans) = self.orphans(true, &index).await? else { return Ok(()) };
        // Where some rows never had a partner, a new one without is nothing special.
        let had_orphans = self.orphans(false, &old_index).await?.is_some();
        let known = old_index.find(orphans.columns())?;
        let lost = rows_at(
            &orphans,
            (0..).zip(known).filter(|row| row.1 != MISSING || !had_orphans).map(|row| row.0),
        )?;
        let distinct = UInt32Array::from(Dictionary::new(lost.columns())?.0.firsts);
        let (keys, repair) = (
            take_arrays(lost.columns(), &distinct, None)?,
            if had_orphans { Repair::LostPartners } else { Repair::AllPartners },
        );
        if lost.num_rows() > 0
            && let Some(owed) = self.owed(repair, &keys).await?
        {
            let [key, example] = self.example(&keys)?;
            self.runtime.warn(format!(
                "{} of {other} lost {} partner: {faulty} lacks {} of the join key {key}, such as {example}. {owed}",
                counted(lost.num_rows(), "row"),
                if lost.num_rows() == 1 { "its" } else { "their" },
                counted(distinct.len(), "value"),
            ));
        }
        Ok(())
    }
}

/// Two periods differ in their keys as a matter of course, so only tables under `SINCE` are looked at.
pub(super) async fn warn(
    runtime: &Runtime,
    query: &LogicalPlan,
    explain: &Explain,
    tables: &[Endogenous],
    solved: &Explained,
) -> Outcome<()> {
    let is_replaced = |scan: &_| {
        let change = Endogenous::identify(tables, scan).and_then(|at| tables[at].change.as_ref());
        change.is_some_and(|change| matches!(change.states, States::Since(_)))
    };
    if !scans(query).iter().any(is_replaced) || scans(query).len() < 2 || explain.baseline.is_some()
    {
        return Ok(());
    }
    let mut explain = explain.clone();
    explain.game = explain.game.or(solved.plan.value.is_none().then_some(shapql_sql::Game::Exists));
    let find = |tables: EndogenousTables| {
        JoinSide::all(query, &explain, &is_replaced, tables, runtime.state.config_options())
    };
    let local = Runtime::new(here(runtime.state.clone()));
    for side in with_tables(tables, None, find).unwrap_or_default() {
        match (Check { runtime: &local, tables, solved, side }).run().await {
            Err(failure) if failure.0.kind() == ErrorKind::Cancelled => return Err(failure),
            // The values stand without the check, which may need more memory than there is.
            _ => {}
        }
    }
    Ok(())
}
