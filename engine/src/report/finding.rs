//! What a comparison of groups comes to, in a sentence or two.
//!
//! ```text
//! rate fell from 0.05 to 0.045. The segment kind = 'returning' accounts for 98% of that, by its rate: 0.08 → 0.07.
//! ```

use shapql_sql::Kind;

use super::text::{number, number_beside};
use super::words::ends;
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::solve::Effects;

/// Of a rate's effect and a size's, one is named alone if it is this many times the other.
const CLEARLY_MORE: f64 = 3.0;

fn name(leader: &Leader) -> &str {
    leader.player.as_ref().err().map_or("", String::as_str)
}

fn signed(value: f64) -> String {
    format!("{}{}", if value > 0.0 { "+" } else { "" }, number(value))
}

fn from_to(before: f64, after: f64) -> String {
    format!("{} → {}", number_beside(before, after - before), number_beside(after, after - before))
}

fn percent(part: f64) -> String {
    match 100.0 * part {
        percent if percent.abs() < 10.0 => format!("{percent:.1}%"),
        percent => format!("{percent:.0}%"),
    }
}

/// Whether a group's value comes from its rate, from its size, or from both.
pub(super) fn movers(value: f64, size: f64) -> [bool; 2] {
    let (rate, size) = ((value - size).abs(), size.abs());
    [CLEARLY_MORE * rate > size, CLEARLY_MORE * size > rate]
}

/// What happened within a group, to end a sentence with.
fn how(summary: &Summary, leader: &Leader, effects: Effects) -> String {
    let Some(details) = leader.details else { return String::new() };
    let [old_rows, rows] = [details.old_rows, details.rows].map(f64::from);
    let [old_size, size] = details.divisors.unwrap_or([old_rows, rows]);
    let of_size = match details.divisors {
        Some(divisors) if divisors != [old_rows, rows] => {
            format!("its size, {}", from_to(old_size, size))
        }
        _ => format!("its size, {} rows", from_to(old_rows, rows)),
    };
    let of_rate = match summary.is_rate {
        true => format!("its rate, {}", from_to(details.old_alone, details.alone)),
        false => format!(
            "its amount per row, {}",
            from_to(details.old_alone / old_rows, details.alone / rows)
        ),
    };
    match effects.size.map(|size| movers(leader.value, size)) {
        _ if details.old_rows == 0 => ": it is new".into(),
        _ if details.rows == 0 => ": it is gone".into(),
        None => format!(": by itself it went {}", from_to(details.old_alone, details.alone)),
        Some([true, true]) => format!(", by {of_rate}, and by {of_size}"),
        Some([true, false]) => format!(", by {of_rate}"),
        Some([false, true]) => format!(", by {of_size}"),
        Some([false, false]) => String::new(),
    }
}

/// How much of the change a value is.
fn weight(value: f64, change: f64) -> String {
    match value / change {
        part if (0.0..=3.0).contains(&part) => format!("accounts for {} of that", percent(part)),
        part if part.is_finite() && part < 0.0 => {
            format!("went the other way and moved it by {}", signed(value))
        }
        _ => format!("moved it by {}", signed(value)),
    }
}

/// Where the groups' rates pull one way and their sizes the other.
fn opposition(summary: &Summary, view: &View) -> Option<String> {
    (view.leading.len() == view.outline.players()).then_some(())?;
    let size: f64 = view.leading.iter().map(|leader| leader.effects?.size).sum::<Option<f64>>()?;
    let rate = view.outline.sum() - size;
    let (of_rates, of_sizes) = if summary.is_rate {
        ("Rates", "the mix of groups")
    } else {
        ("Amounts per row", "the numbers of rows")
    };
    (rate * size < 0.0 && movers(rate + size, size) == [true; 2]).then(|| {
        format!(
            " {of_rates} and {of_sizes} pull in opposite directions: {} against {}.",
            signed(rate),
            signed(size)
        )
    })
}

fn of_change(summary: &Summary, answer: &Answer, view: &View, metric: &str) -> String {
    let ([before, after], change) = (ends(answer), answer.ends[1] - answer.ends[0]);
    let went = match change {
        0.0 => format!("{metric} stayed at {after}."),
        ..0.0 => format!("{metric} fell from {before} to {after}."),
        _ => format!("{metric} rose from {before} to {after}."),
    };
    let all = || view.leading.iter().filter_map(|leader| Some((leader, leader.effects?)));
    let first = match summary.has_segments {
        true => all()
            .filter(|(_, effects)| effects.place.is_some())
            .min_by_key(|(_, effects)| effects.place),
        false => all().next().filter(|_| view.outline.players() > 1),
    };
    let cause = match first {
        Some((leader, effects)) if summary.has_segments => {
            let more = match view.outline.players() - 2 {
                0 => String::new(),
                1 => " One more segment stands out.".into(),
                count => format!(" {count} more segments stand out."),
            };
            let share = percent(effects.share);
            format!(
                " The segment {}, with {share} of the rows, {}{}.{more}",
                name(leader),
                weight(leader.value, change),
                how(summary, leader, effects)
            )
        }
        // Being large is no finding.
        Some((leader, effects))
            if all().all(|(_, other)| other.excess.abs() <= 0.2 * change.abs()) =>
        {
            format!(
                " No group stands out: the largest value is that of {}, which has {} of the rows.",
                name(leader),
                percent(effects.share)
            )
        }
        Some(_) => {
            let standing_out = all()
                .max_by(|a, b| unlikeness(a.0.value, a.1).total_cmp(&unlikeness(b.0.value, b.1)));
            standing_out.map_or(String::new(), |(leader, effects)| {
                format!(
                    " {}, with {} of the rows, {}{}.",
                    name(leader),
                    percent(effects.share),
                    weight(leader.value, change),
                    how(summary, leader, effects)
                )
            })
        }
        None if !summary.has_segments || view.outline.players() > 1 || change == 0.0 => {
            String::new()
        }
        None if all().any(|(leader, _)| {
            leader.details.is_some_and(|details| details.rows == 0 || details.old_rows == 0)
        }) =>
        {
            " One of the states is empty, so no segment can be compared.".into()
        }
        None if view.is_within_chance => {
            " That is within chance, and no segment stands out.".into()
        }
        None => " The change is spread evenly: no segment stands out.".into(),
    };
    format!("{went}{cause}{}", opposition(summary, view).unwrap_or_default())
}

fn of_level(view: &View, metric: &str) -> Option<String> {
    let first = view
        .leading
        .iter()
        .find(|leader| leader.effects.is_some_and(|effects| effects.place == Some(1)));
    let Some(leader) = first else {
        return (view.outline.players() < 2).then(|| "No segment lies unlike the rest.".into());
    };
    let (details, effects) = leader.details.zip(leader.effects)?;
    Some(format!(
        "The segment {}, with {} of the rows, lies {} the rest: by itself its {metric} is {}.",
        name(leader),
        percent(effects.share),
        if effects.excess < 0.0 { "below" } else { "above" },
        number(details.alone)
    ))
}

/// The finding, where groups were balanced or searched for.
pub(super) fn finding(summary: &Summary, answer: &Answer, view: &View) -> Option<String> {
    view.leading.first()?.effects?;
    let metric = &summary.columns[summary.value?];
    match (summary.kind, summary.is_change) {
        (Kind::Shapley, true) => Some(of_change(summary, answer, view, metric)),
        (Kind::Shapley, false) => of_level(view, metric),
        _ => None,
    }
}

/// How much better a change is accounted for by letting one group move by itself. A group and all others together gain
/// the same, so of those the one with the larger value leads.
fn unlikeness(value: f64, effects: Effects) -> f64 {
    match effects.share {
        ..=0.0 | 1.0.. => 0.0,
        share => {
            effects.excess.powi(2) * (1.0 - share) / share
                * if value * effects.excess > 0.0 { 1.0 } else { 0.25 }
        }
    }
}

/// The same for the most unlike group of a view. Without `BALANCED`, it is judged from the details of the leading ones.
pub(super) fn unlikeness_of_view(summary: &Summary, answer: &Answer, view: &View) -> Option<f64> {
    let leaders = view
        .leading
        .iter()
        .map(|leader| Some((leader, leader.details?)))
        .collect::<Option<Vec<_>>>()?;
    let (rows, change) = (
        leaders.iter().map(|(_, details)| f64::from(details.rows + details.old_rows)).sum::<f64>(),
        answer.ends[1] - answer.ends[0],
    );
    let of_leader = |(leader, details): &(&Leader, crate::solve::Details)| {
        let (share, is_in_both) = (
            f64::from(details.rows + details.old_rows) / rows,
            details.rows > 0 && details.old_rows > 0,
        );
        let beyond_all = match () {
            () if summary.is_sum && answer.ends[0] != 0.0 => {
                leader.value - change * details.old_alone / answer.ends[0]
            }
            () if summary.is_rate && is_in_both => {
                share * (details.alone - details.old_alone - change)
            }
            () => leader.value - share * change,
        };
        unlikeness(
            leader.value,
            leader.effects.unwrap_or(Effects {
                excess: beyond_all / (1.0 - share),
                share,
                ..Effects::default()
            }),
        )
    };
    summary.is_change.then(|| leaders.iter().map(of_leader).fold(0.0, f64::max))
}
