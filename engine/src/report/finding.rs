//! What an answer comes to, in a few plain sentences.
//!
//! ```text
//! rate fell from 5% to 4.5%, by 0.5 points. The segment kind = 'returning' accounts for 98% of that, by its rate, 8% → 7%.
//! ```

use shapql_planner::factors::{LOST, NEW, OTHER};
use shapql_sql::Kind;

use super::labels::label;
use super::text::listed;
use super::units::{Units, percent, worth};
use super::words::{movers, state_names};
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::solve::Effects;

/// A longer name of a state would break a sentence up.
const MAX_STATE_NAME: usize = 40;
const PLAIN: Units = Units { is_percent: false };

/// One view of an answer, to be put in words.
struct Teller<'a> {
    summary: &'a Summary,
    answer: &'a Answer,
    view: &'a View,
    units: Units,
    change: f64,
}

fn from_to(units: Units, ends: [f64; 2]) -> String {
    units.levels(ends, true).join(" → ")
}

impl Teller<'_> {
    fn name(&self, leader: &Leader) -> String {
        match leader.player.as_ref().err().map(String::as_str).filter(|_| self.summary.has_factors)
        {
            Some(NEW) => "what is new".into(),
            Some(LOST) => "what was lost".into(),
            Some(OTHER) => "all else".into(),
            _ => match (label(self.summary, self.answer, leader).name, &leader.edit) {
                (name, Some(edit)) if edit.is_table() => format!("the data of {name}"),
                (name, Some(edit)) => {
                    format!(
                        "the edit “{name}”{}",
                        edit.table.as_ref().map_or(String::new(), |table| format!(" in {table}"))
                    )
                }
                (name, None) => name,
            },
        }
    }

    /// Each group with its effects, where groups were compared.
    fn groups(&self) -> impl Iterator<Item = (&Leader, Effects)> {
        self.view.leading.iter().filter_map(|leader| Some((leader, leader.effects?)))
    }

    /// How large a group is. In a table of sums its rows would not tell.
    fn size(&self, leader: &Leader, effects: Effects) -> String {
        let divisor =
            |leader: &Leader| leader.details?.divisors.map(|[before, after]| before + after);
        let all = self
            .view
            .leading
            .iter()
            .map(divisor)
            .sum::<Option<f64>>()
            .filter(|_| self.view.leading.len() == self.view.outline.players());
        let is_of_rows = |leader: &Leader| {
            leader.details.is_none_or(|details| {
                divisor(leader)
                    .is_none_or(|size| size <= f64::from(details.rows + details.old_rows))
            })
        };
        match divisor(leader).zip(all).filter(|_| !self.view.leading.iter().all(is_of_rows)) {
            Some((size, all)) => format!("{} of the volume", percent(size / all)),
            None => format!("{} of the rows", percent(effects.share)),
        }
    }

    /// A group's part of the divisor, before and after, if all groups are known.
    fn shares(&self, leader: &Leader) -> Option<[f64; 2]> {
        (self.view.leading.len() == self.view.outline.players()).then_some(())?;
        let divisor = |leader: &Leader, state: usize| Some(leader.details?.divisors?[state]);
        let share = |state: usize| {
            Some(
                divisor(leader, state)?
                    / self
                        .view
                        .leading
                        .iter()
                        .map(|other| divisor(other, state))
                        .sum::<Option<f64>>()?,
            )
        };
        Some([share(0)?, share(1)?])
    }

    /// What happened within a group, to end a sentence with.
    fn how(&self, leader: &Leader, effects: Effects) -> String {
        let Some(details) = leader.details else { return String::new() };
        let (rows, alone) =
            ([details.old_rows, details.rows].map(f64::from), [details.old_alone, details.alone]);
        let of_size = match (
            self.shares(leader).filter(|_| self.summary.is_rate),
            details.divisors.filter(|&divisors| divisors != rows),
        ) {
            // The states may differ in size, and a rate feels only the share.
            (Some(shares), _) => format!("its share, {}", shares.map(percent).join(" → ")),
            (None, Some(divisors)) => format!("its size, {}", from_to(PLAIN, divisors)),
            (None, None) => format!("its size, {} rows", from_to(PLAIN, rows)),
        };
        let of_rate = match self.summary.is_rate {
            true => format!("its rate, {}", from_to(self.units, alone)),
            false => format!(
                "its amount per row, {}",
                from_to(PLAIN, [alone[0] / rows[0], alone[1] / rows[1]])
            ),
        };
        match effects.size.map(|size| movers(leader.value, size)) {
            _ if details.old_rows == 0 => ": it is new".into(),
            _ if details.rows == 0 => ": it is gone".into(),
            None => format!(": by itself it went {}", from_to(self.units, alone)),
            Some([true, true]) => format!(", by {of_rate}, and by {of_size}"),
            Some([true, false]) => format!(", by {of_rate}"),
            Some([false, true]) => format!(", by {of_size}"),
            Some([false, false]) => String::new(),
        }
    }

    /// A group, and how much of the change it made and how.
    fn account(&self, leader: &Leader, effects: Effects) -> String {
        let weight = match leader.value / self.change {
            part if (0.0..=3.0).contains(&part) => {
                format!("accounts for {} of that", percent(part))
            }
            part if part.is_finite() && part < 0.0 => {
                format!("went the other way and moved it by {}", self.units.signed(leader.value))
            }
            _ => format!("moved it by {}", self.units.signed(leader.value)),
        };
        format!(
            "{}, with {}, {weight}{}.",
            self.name(leader),
            self.size(leader, effects),
            self.how(leader, effects)
        )
    }

    /// Where the groups' rates pull one way and their sizes the other.
    fn opposition(&self) -> Option<String> {
        (self.view.leading.len() == self.view.outline.players()).then_some(())?;
        let size: f64 =
            self.view.leading.iter().map(|leader| leader.effects?.size).sum::<Option<f64>>()?;
        let rate = self.view.outline.sum() - size;
        let (of_rates, of_sizes) = if self.summary.is_rate {
            ("Rates", "the mix of groups")
        } else {
            ("Amounts per row", "the numbers of rows")
        };
        (rate * size < 0.0 && movers(rate + size, size) == [true; 2]).then(|| {
            format!(
                "{of_rates} and {of_sizes} pull in opposite directions: {} against {}.",
                self.units.signed(rate),
                self.units.signed(size)
            )
        })
    }

    fn movement(&self, metric: &str) -> String {
        let mut ends = self.units.levels(self.answer.ends, true);
        if self.change == 0.0 {
            return format!("{metric} stayed at {}.", ends[1]);
        }
        let names = state_names(self.summary, self.answer)
            .filter(|names| names.iter().all(|name| name.chars().count() <= MAX_STATE_NAME));
        ends.iter_mut()
            .zip(names.into_iter().flatten())
            .for_each(|(end, name)| *end += &format!(" ({name})"));
        let by = match self.answer.ends {
            [before, after]
                if !self.units.is_percent
                    && before > 0.0
                    && after >= 0.0
                    && after < 3.0 * before =>
            {
                percent(self.change.abs() / before)
            }
            _ => self.units.amount(self.change.abs()),
        };
        format!(
            "{metric} {} from {} to {}, by {by}.",
            if self.change < 0.0 { "fell" } else { "rose" },
            ends[0],
            ends[1]
        )
    }

    fn of_segments(&self) -> Option<String> {
        let is_empty = |leader: &Leader| {
            leader.details.is_some_and(|details| details.rows == 0 || details.old_rows == 0)
        };
        let first = self
            .groups()
            .filter(|(_, effects)| effects.place.is_some())
            .min_by_key(|(_, effects)| effects.place);
        Some(match first {
            Some((leader, effects)) => {
                let more = match self.view.outline.players() - 2 {
                    0 => String::new(),
                    1 => " One more segment stands out.".into(),
                    count => format!(" {count} more segments stand out."),
                };
                format!("The segment {}{more}", self.account(leader, effects))
            }
            None if self.view.outline.players() > 1 || self.change == 0.0 => return None,
            None if self.view.leading.iter().any(is_empty) => {
                "One of the states is empty, so no segment can be compared.".into()
            }
            None if self.view.is_within_chance => {
                "That is within chance, and no segment stands out.".into()
            }
            None => "The change is spread evenly: no segment stands out.".into(),
        })
    }

    fn of_groups(&self) -> Option<String> {
        let (largest, effects) =
            self.groups().next().filter(|_| self.view.outline.players() > 1)?;
        // Being large is no finding.
        if self.groups().all(|(_, other)| other.excess.abs() <= 0.2 * self.change.abs()) {
            return Some(format!(
                "No group stands out: the largest value is that of {}, which has {}.",
                self.name(largest),
                self.size(largest, effects)
            ));
        }
        // One that drove the change tells more than one that held it back.
        let rank = |(leader, effects): &(&Leader, Effects)| {
            (
                effects.excess / self.change > 0.2 && leader.value / self.change > 0.0,
                unlikeness(leader.value, *effects).to_bits(),
            )
        };
        let (leader, effects) = self.groups().max_by_key(rank)?;
        Some(self.account(leader, effects))
    }

    /// The leading players on each side, of those that matter beside the first.
    fn of_players(&self) -> Option<String> {
        let largest =
            self.view.leading.first().filter(|_| self.view.outline.settled != Some(0))?.value.abs();
        if largest == 0.0 {
            return None;
        } else if largest < 0.05 * self.view.outline.size {
            return Some("That is spread over many small parts.".into());
        }
        let on_side = |is_along: bool| {
            let matters = |leader: &&Leader| {
                (leader.value * self.change >= 0.0) == is_along
                    && leader.value.abs() >= 0.15 * largest
            };
            let named = self.view.leading.iter().filter(matters).take(3).map(|leader| {
                format!("{} ({})", self.name(leader), self.units.signed(leader.value))
            });
            Some(listed(&named.collect::<Vec<_>>())).filter(|names| !names.is_empty())
        };
        let against =
            on_side(false).map_or(String::new(), |names| format!(" Against it went {names}."));
        Some(format!(
            "The largest {} from {}.{against}",
            if self.change == 0.0 { "moves came" } else { "part of that came" },
            on_side(true)?
        ))
    }

    fn of_segments_in_level(&self, metric: &str) -> Option<String> {
        let Some((leader, effects)) = self.groups().find(|(_, effects)| effects.place == Some(1))
        else {
            return (self.view.outline.players() < 2)
                .then(|| "No segment lies unlike the rest.".into());
        };
        let side = if effects.excess < 0.0 { "below" } else { "above" };
        Some(format!(
            "The segment {}, with {}, lies {side} the rest: by itself its {metric} is {}.",
            self.name(leader),
            self.size(leader, effects),
            self.units.level(leader.details?.alone)
        ))
    }

    /// The player who leads, if one does.
    fn of_leader(&self, whole: &str) -> Option<String> {
        let ([first, others @ ..], total) = (&self.view.leading[..], self.view.outline.sum())
        else {
            return None;
        };
        let leads =
            others.first().is_none_or(|second| first.value > 1.000_001 * second.value.abs())
                && self.view.outline.settled != Some(0);
        (leads && (0.0..=1.0).contains(&(first.value / total)) && !self.summary.rewards_presence)
            .then(|| {
                format!(
                    "The largest share of {whole}, {}, is owed to {}.",
                    percent(first.value / total),
                    self.name(first)
                )
            })
    }

    fn sentences(&self) -> Vec<Option<String>> {
        let (summary, are_compared) = (self.summary, self.groups().next().is_some());
        let Some(metric) = summary.value.map(|at| &summary.columns[at]) else {
            return vec![
                self.of_leader("the credit for this answer").filter(|_| !summary.is_change),
            ];
        };
        let level = worth(summary, self.answer)
            .map(|level| format!("{metric} is {}.", self.units.level(level)));
        match (summary.is_change, summary.has_segments, are_compared) {
            (true, true, _) => {
                vec![Some(self.movement(metric)), self.of_segments(), self.opposition()]
            }
            (true, false, true) => {
                vec![Some(self.movement(metric)), self.of_groups(), self.opposition()]
            }
            (true, false, false) => vec![Some(self.movement(metric)), self.of_players()],
            (false, true, _) => vec![level, self.of_segments_in_level(metric)],
            (false, false, _) => vec![level, self.of_leader("that").filter(|_| summary.is_sum)],
        }
    }
}

/// Whether the statement asks for a cause, so that a terminal too leads with the finding.
pub(super) fn seeks_a_cause(summary: &Summary, answer: &Answer, view: &View) -> bool {
    summary.has_factors
        || answer.when.is_some()
        || view.leading.iter().any(|leader| leader.edit.is_some())
        || view.leading.first().is_some_and(|leader| leader.effects.is_some())
}

/// When it moved, how far, where and how, as far as those are known.
pub(super) fn finding(summary: &Summary, answer: &Answer, view: &View) -> Option<String> {
    (summary.kind == Kind::Shapley && summary.missing.is_none() && !summary.is_uncertain)
        .then_some(())?;
    let teller = Teller {
        summary,
        answer,
        view,
        units: Units::of(summary, answer),
        change: answer.ends[1] - answer.ends[0],
    };
    let mut sentences: Vec<String> = teller.sentences().into_iter().flatten().collect();
    if let Some([_, event]) = answer.when.as_ref().and_then(|when| when.event.as_ref()) {
        // That has named the metric.
        let metric = summary.value.map_or("", |at| &summary.columns[at]);
        sentences
            .iter_mut()
            .take(1)
            .for_each(|movement| *movement = movement.replacen(metric, "It", 1));
        sentences.insert(0, event.clone());
    }
    Some(sentences.join(" ")).filter(|text| !text.is_empty())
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
