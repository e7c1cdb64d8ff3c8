//! What a report on edits says of a changed table, from an explanation of that table's change alone.

use super::finding::finding;
use super::labels::label;
use super::terminal::MAX_CHARTS;
use super::text::{counted, listed};
use super::units::Units;
use crate::output::Summary;
use crate::output::summary::{Answer, Leader};

/// A table matters if its value is this part of all values together.
const LEAST_PART: f64 = 0.05;

/// The places of the first answers that a table, as one player, matters to.
pub(crate) fn moved_by_table(summary: &Summary, table: &str) -> Vec<usize> {
    let is_moved = |answer: &Answer| {
        let is_it = |leader: &&Leader| {
            leader.edit.as_ref().is_some_and(|edit| {
                edit.is_table()
                    && edit.table.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(table))
            })
        };
        let view = &answer.views[0];
        view.leading
            .iter()
            .find(is_it)
            .is_some_and(|leader| leader.value.abs() > LEAST_PART * view.outline.size)
    };
    (0..summary.answers.len().min(MAX_CHARTS))
        .filter(|&at| is_moved(&summary.answers[at]))
        .collect()
}

/// For the answer of `whole` at one place: the segments that stand out in `finer`, or its leading rows.
pub(crate) fn within_table(
    table: &str,
    finer: &Summary,
    whole: &Summary,
    at: usize,
) -> Option<String> {
    let is_same = |answer: &&Answer| {
        let mut pairs = answer.cells.iter().zip(&whole.answers[at].cells).enumerate();
        pairs.all(|(column, (one, other))| Some(column) == whole.value || one == other)
    };
    let answer = finer.answers.iter().find(is_same)?;
    let (view, units) = (&answer.views[0], Units::of(finer, answer));
    if finer.has_segments {
        let told = finding(finer, answer, view).filter(|_| view.outline.players() > 1)?;
        return Some(format!("With the new query and only {table} changed, {told}"));
    }
    let named = view.leading.iter().filter(|leader| leader.value != 0.0).map(|leader| {
        let label = label(finer, answer, leader);
        format!("{} ({}; {})", label.name, label.contents, units.signed(leader.value))
    });
    let named: Vec<String> = named.collect();
    (!named.is_empty()).then(|| {
        let rows = counted(view.outline.players(), "row");
        format!(
            "In {table}, {rows} changed, and the new query is moved most by {}.",
            listed(&named)
        )
    })
}
