//! What the terminal and the page both say of an explanation.

use shapql_datasets::quoting::identifier;
use shapql_sql::Kind;

use super::text::{counted, number, number_beside};
use super::units::Units;
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::solve::{Details, Outline};

pub(super) fn measure(kind: Kind) -> &'static str {
    match kind {
        Kind::Banzhaf => "Banzhaf",
        Kind::Influence => "Influence",
        _ => "Shapley",
    }
}

/// Under `MISSING`: the question, and its answer in words.
pub(super) fn missing(summary: &Summary) -> Option<[String; 2]> {
    let (condition, finding) = summary.missing.as_ref()?;
    let view = &summary.answers.first()?.views[0];
    let stopping = view.leading.iter().filter(|leader| leader.value > 0.0).count();
    let said = match stopping {
        1 => "one filter stops it".into(),
        _ => format!(
            "{} filters share the blame",
            if summary.has_top { view.outline.players() } else { stopping }
        ),
    };
    Some([format!("Why does no row meet {condition}?"), finding.clone().unwrap_or(said)])
}

/// The number of answers, the methods, and whether the values are exact.
pub(super) fn verdict(summary: &Summary) -> String {
    let of = match (summary.value.map(|at| &summary.columns[at]), summary.is_change) {
        _ if summary.missing.is_some() => " of the filters".into(),
        (Some(name), true) => format!(" of the change in {name}"),
        (Some(name), false) => format!(" of {name}"),
        (None, true) => " of the change in presence (1 is returned, 0 is not)".into(),
        (None, false) => String::new(),
    };
    let start = format!(
        "{}{} values{of} for {}",
        if summary.is_uncertain { "Expected " } else { "" },
        measure(summary.kind),
        counted(summary.answer_count, "answer")
    );
    let routes = summary.methods.keys().cloned().collect::<Vec<_>>().join(", ");
    let error = number(summary.largest_error);
    match summary.methods.get("sample") {
        _ if summary.answer_count == 0 => {
            "The query has no answers, so there is nothing to explain.".into()
        }
        None => format!("{start}. Route: {routes}. All values are exact."),
        Some(&count) => format!(
            "{start}. Route: {routes}. Not exact: {} sampled, within ±{error} at 95% confidence.",
            counted(count, "answer")
        ),
    }
}

/// What a reader might take the values for, and how to ask for that.
pub(super) fn hints(summary: &Summary) -> Vec<String> {
    let hint = |clause: &&str| match *clause {
        "LIMIT" => {
            "The outermost LIMIT only chose the answers. To ask why one is among them, explain \
             SELECT its key FROM (this query)."
        }
        _ => {
            "The outermost HAVING only chose the answers. To ask why a group passes it, add the option OF EXISTS."
        }
    };
    let presence = "This value is no sum, so each group gets a part just for being there. To see who pulls it \
                    up or down, add the option BASELINE ALL, or use EXPLAIN INFLUENCE. To compare two periods, use CHANGE.";
    let has_segments = summary.has_segments
        && summary.answers.iter().any(|answer| answer.views[0].outline.players() > 2);
    let order =
        has_segments.then_some("A row counts in the first segment whose condition it meets.");
    let hints = summary
        .left_out
        .iter()
        .map(hint)
        .chain(summary.rewards_presence.then_some(presence))
        .chain(order);
    hints.filter(|_| summary.answer_count > 0).map(str::to_owned).chain(lookup(summary)).collect()
}

/// Where a few rows of one table take as much credit as the many that they are joined to.
fn lookup(summary: &Summary) -> Option<String> {
    (summary.kind == Kind::Shapley && !summary.is_change).then_some(())?;
    let views = summary.answers.iter().take(25).flat_map(|answer| &answer.views);
    views.map(|view| &view.outline).find_map(|outline| {
        let most = outline.totals.iter().map(|total| total.players).max()?;
        let is_few = |players: usize| players == 1 && most > 1 || 10 * players <= most;
        let total = outline.totals.iter().find(|total| is_few(total.players) && total.sum.abs() >= 0.3 * outline.size)?;
        let (name, percent) = (&summary.sources[2 * total.table?].name, 100.0 * total.sum.abs() / outline.size);
        let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
        let quoted = if is_plain { name.clone() } else { identifier(name) };
        let (rows, verb) = (counted(total.players, "row"), if total.players == 1 { "takes" } else { "take" });
        Some(format!(
            "In an answer, {rows} of {name} {verb} {percent:.0}% of the credit. If that table only looks things up, \
             take it as given with the option EXOGENOUS ({quoted})."
        ))
    })
}

/// What the players have shares of, or 0 if shares would mislead.
pub(super) fn whole(summary: &Summary, view: &View) -> f64 {
    let sum = view.outline.sum();
    let is_whole = match summary.is_change {
        true => summary.kind == Kind::Shapley && 10.0 * sum.abs() >= view.outline.size,
        false => summary.kind != Kind::Influence,
    };
    if is_whole { sum } else { 0.0 }
}

/// The worth before a change and after, with enough digits to tell them apart.
pub(super) fn ends(summary: &Summary, answer: &Answer) -> [String; 2] {
    Units::of(summary, answer).levels(answer.ends, false)
}

/// What the states before and after are called, if anything.
pub(super) fn state_names<'a>(summary: &'a Summary, answer: &'a Answer) -> Option<&'a [String; 2]> {
    answer.when.as_ref().map(|when| &when.names).or(summary.states.as_ref())
}

/// What a page or a picture is headed by, unless it is given a title.
pub(super) fn question(summary: &Summary) -> String {
    let metric =
        summary.value.map(|at| &summary.columns[at]).filter(|name| name.chars().count() <= 60);
    match (metric, summary.is_change) {
        _ if summary.missing.is_some() => "Why is it missing?".into(),
        (Some(metric), true) => format!("Why did {metric} change?"),
        (None, true) => "Why did it change?".into(),
        (Some(metric), false) => format!("What is behind {metric}?"),
        (None, false) => "Which rows matter?".into(),
    }
}

/// How far the order of sampled values can be trusted, if not all the way.
pub(super) fn doubt(outline: &Outline) -> Option<String> {
    Some(match outline.settled.filter(|&places| places < outline.players())? {
        0 => "No place is settled: the errors overlap, so this is no ranking.".into(),
        1 => "Only the first place is settled: below it the errors overlap.".into(),
        places => format!("The first {places} places are settled: below them the errors overlap."),
    })
}

/// Whether a group moved an average by its rate, which counts by its size, and whether by that size,
/// which counts as far as its rate is from the others'. A group's size is its part of the divisor, `before` and `after`.
fn movers_of_average(
    answer: &Answer,
    leader: &Leader,
    details: &Details,
    [before, after]: [f64; 2],
) -> [bool; 2] {
    let distance = (details.old_alone + details.alone - answer.ends[0] - answer.ends[1]) / 2.0;
    let (size, rate) =
        ((after - before) * distance, (before + after) / 2.0 * (details.alone - details.old_alone));
    let balanced = leader.effects.and_then(|effects| Some(movers(leader.value, effects.size?)));
    balanced.unwrap_or(movers(rate + size, size))
}

pub(super) fn details(
    summary: &Summary,
    answer: &Answer,
    leader: &Leader,
    details: &Details,
) -> String {
    let (rows, units) = (counted(details.rows as usize, "row"), Units::of(summary, answer));
    let alone = if units.is_percent { units.level(details.alone) } else { number(details.alone) };
    if !summary.is_change && summary.kind == Kind::Influence {
        return format!("{rows}, alone {alone}");
    } else if !summary.is_change {
        return format!("{rows}, alone {alone}, influence {}", number(details.influence));
    }
    let old_rows = counted(details.old_rows as usize, "row");
    let [old_alone, alone] = units.levels([details.old_alone, details.alone], false);
    let row_counts = format!("{} → {rows}", old_rows.split(' ').next().unwrap_or_default());
    match (details.old_rows, details.rows) {
        (0, _) => format!("new: {alone}, {rows}"),
        (_, 0) => format!("gone: {old_alone}, {old_rows}"),
        _ if let Some(sizes) = details.divisors.filter(|_| summary.is_rate) => {
            let rates = format!("{old_alone} → {alone}");
            let (label, amounts) = if sizes == [details.old_rows, details.rows].map(f64::from) {
                ("", row_counts)
            } else {
                let [old, new] = sizes.map(|end| number_beside(end, sizes[1] - sizes[0]));
                ("size ", format!("{old} → {new}"))
            };
            match movers_of_average(answer, leader, details, sizes) {
                [_, false] => format!("its rate moved: {rates}; {label}{amounts}"),
                [false, true] => format!("its size moved: {amounts}; rate {rates}"),
                [true, true] => format!("rate and size moved: {rates}; {label}{amounts}"),
            }
        }
        _ if [details.old_alone, details.alone]
            == [details.old_rows, details.rows].map(f64::from) =>
        {
            format!("{old_alone} → {rows}")
        }
        _ => format!("{old_alone} → {alone}; {row_counts}"),
    }
}

/// Of a rate's effect and a size's, one is named alone if it is this many times the other.
const CLEARLY_MORE: f64 = 3.0;

/// Whether a group's value comes from its rate, from its size, or from both.
pub(super) fn movers(value: f64, size: f64) -> [bool; 2] {
    let (rate, size) = ((value - size).abs(), size.abs());
    [CLEARLY_MORE * rate > size, CLEARLY_MORE * size > rate]
}
