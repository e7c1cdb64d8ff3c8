//! Whether a few single rows carry a change or a level, from the influences of the leading ones.

use super::labels::label;
use super::text::{counted, listed};
use super::units::{Units, percent, worth};
use crate::output::Summary;

/// The rows whose influences are compared.
pub(crate) const ROWS_COMPARED: usize = 20;
const MAX_CARRIERS: usize = 5;
/// Each of the few has so many times the influence of the last row that is compared.
const OUTLYING: f64 = 4.0;

/// What the influences are a part of.
fn whole(summary: &Summary) -> Option<f64> {
    let answer = summary.answers.first()?;
    Some(worth(summary, answer)? - answer.ends[0]).filter(|&whole| whole != 0.0)
}

/// How many rows carry it, unless there are too few rows to tell.
pub(crate) fn carriers(summary: &Summary) -> Option<usize> {
    let (leading, whole) = (&summary.answers.first()?.views[0].leading, whole(summary)?);
    let usual = leading.get(ROWS_COMPARED - 1)?.value.abs();
    let outlying = leading
        .iter()
        .take(MAX_CARRIERS)
        .take_while(|leader| leader.value.abs() >= OUTLYING * usual);
    let (count, part) =
        outlying.fold((0, 0.0), |(count, part), leader| (count + 1, part + leader.value / whole));
    Some(if part >= if summary.is_change { 0.5 } else { 0.2 } { count } else { 0 })
}

pub(crate) fn single_rows(summary: &Summary) -> Option<String> {
    let (count, answer) = (carriers(summary)?, &summary.answers[0]);
    if count == 0 {
        return Some("It does not rest on a few single rows.".into());
    }
    let (rows, units) = (&answer.views[0].leading[..count], Units::of(summary, answer));
    let named = rows.iter().map(|leader| {
        let label = label(summary, answer, leader);
        let contents = label.contents.split_once(": ").map_or(&*label.contents, |(_, cells)| cells);
        let contents = if contents.contains('=') { format!("{contents}; ") } else { String::new() };
        format!("{} ({contents}{})", label.name, units.signed(leader.value))
    });
    let part = rows.iter().map(|leader| leader.value).sum::<f64>() / whole(summary)?;
    let verb = if count == 1 { "carries" } else { "carry" };
    Some(format!(
        "Just {} {verb} {} of it: {}.",
        counted(count, "row"),
        if part > 1.0 { "all".into() } else { percent(part) },
        listed(&named.collect::<Vec<_>>())
    ))
}
