//! What the terminal and the page both say of an explanation.

use shapql_sql::Kind;

use super::text::{counted, number};
use crate::explain::output::Summary;
use crate::explain::solve::{Details, Outline};

pub(super) fn measure(kind: Kind) -> &'static str {
    match kind {
        Kind::Banzhaf => "Banzhaf",
        Kind::Influence => "Influence",
        _ => "Shapley",
    }
}

/// The number of answers, the routes, and whether the values are exact.
pub(super) fn verdict(summary: &Summary) -> String {
    let of = summary.value.map_or(String::new(), |at| format!(" of {}", summary.columns[at]));
    let start = format!(
        "{} values{of} for {}",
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
                    up or down, add the option BASELINE ALL, or use EXPLAIN INFLUENCE.";
    let hints =
        summary.left_out.iter().map(hint).chain(summary.rewards_presence.then_some(presence));
    hints.filter(|_| summary.answer_count > 0).map(str::to_owned).collect()
}

/// How far the order of sampled values can be trusted, if not all the way.
pub(super) fn doubt(outline: &Outline) -> Option<String> {
    Some(match outline.settled.filter(|&places| places < outline.players())? {
        0 => "No place is settled: the errors overlap, so this is no ranking.".into(),
        1 => "Only the first place is settled: below it the errors overlap.".into(),
        places => format!("The first {places} places are settled: below them the errors overlap."),
    })
}

pub(super) fn details(own: &Details) -> String {
    format!(
        "{}, alone {}, influence {}",
        counted(own.rows as usize, "row"),
        number(own.alone),
        number(own.influence)
    )
}
