//! One view of an answer as lines with bars. For a change they are a waterfall: each bar starts where
//! the last one ended.

use serde::Serialize;
use shapql_sql::Kind;

use super::finding::{finding, seeks_a_cause, unlikeness_of_view};
use super::labels::{Label, label};
use super::text::{counted, number, share, tidied};
use super::units::Units;
use super::words::{doubt, ends, missing, state_names, whole};
use crate::output::summary::{Answer, Leader, Summary, View};
use crate::output::timeline::Series;
use crate::solve::EditedPart;

/// Unless TOP asks for a number.
const LEADING: usize = 10;
/// Of many periods, those with the largest changes are shown.
const MAX_PERIODS: usize = 5;

#[derive(Serialize)]
pub(super) struct Chart {
    pub title: String,
    pub about: String,
    pub finding: Option<String>,
    /// The metric over time, above the first chart of each series.
    pub series: Option<MarkedSeries>,
    pub lines: Vec<Line>,
    /// Sentences to follow the bars.
    pub remarks: Vec<String>,
    pub doubt: Option<String>,
}

#[derive(Serialize)]
pub(super) struct MarkedSeries {
    #[serde(flatten)]
    pub series: Series,
    /// The periods of the state before, and of the one after.
    pub states: [Vec<usize>; 2],
    /// The lowest value and the highest, and the same as text.
    pub range: [f64; 2],
    pub labels: [String; 2],
}

impl MarkedSeries {
    fn of(summary: &Summary, answer: &Answer) -> Option<Self> {
        let when = answer.when.as_ref()?;
        let series = summary.series.get(when.series?).filter(|series| series.values.len() > 2)?;
        let range = [f64::min, f64::max]
            .map(|pick| series.values.iter().flatten().copied().reduce(pick).unwrap_or(0.0));
        Some(Self {
            series: series.clone(),
            states: when.periods.clone(),
            range,
            labels: Units::of(summary, answer).levels(range, true),
        })
    }

    /// Where a value lies in the range, from 0 to 1.
    pub fn height(&self, value: f64) -> f64 {
        let [low, high] = self.range;
        if high > low { (value - low) / (high - low) } else { 0.5 }
    }

    /// The mean over a state's periods.
    pub fn level(&self, state: usize) -> Option<f64> {
        let values: Vec<f64> =
            self.states[state].iter().filter_map(|&at| self.series.values[at]).collect();
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mark {
    Player,
    /// All that are not listed.
    Others,
    /// The worth before a change, or after.
    Level,
}

#[derive(Serialize)]
pub(super) struct Line {
    pub mark: Mark,
    pub name: String,
    pub id: String,
    pub contents: String,
    /// Where the bar starts and ends, if there is one.
    pub span: Option<[f64; 2]>,
    pub error: f64,
    pub figure: String,
    pub share: String,
    /// For a group that was balanced: where the part of its rate ends and that of its size starts, and both as text.
    pub effects: Option<(f64, [String; 2])>,
    /// Under `PREVIOUSLY`.
    #[serde(skip)]
    pub edit: Option<EditedPart>,
}

pub(super) fn is_waterfall(summary: &Summary) -> bool {
    summary.is_change && summary.kind == Kind::Shapley
}

/// An answer's views. In a change they are led by the one whose groups moved most unlike each other, and else by the
/// one in which the fewest players carry most of the answer. One with a single player tells nothing, and comes last.
pub(super) fn views<'a>(summary: &Summary, answer: &'a Answer) -> Vec<&'a View> {
    let rank = |view: &&View| {
        let (mut count, mut carried) = (0, 0.0);
        for leader in &view.leading {
            if carried <= 0.5 + 1e-9 {
                (count, carried) = (count + 1, carried + leader.value.abs() / view.outline.size);
            }
        }
        let unlikeness = unlikeness_of_view(summary, answer, view).unwrap_or(0.0);
        (
            view.outline.players() < 2 && unlikeness == 0.0,
            // Without its last digits, so that rounding breaks no tie.
            std::cmp::Reverse((unlikeness as f32).to_bits()),
            if carried > 0.5 { count } else { usize::MAX },
            -(carried * 1e9) as i64,
        )
    };
    let mut views: Vec<&View> = answer.views.iter().collect();
    views.sort_by_cached_key(rank);
    views
}

impl Line {
    fn plain(mark: Mark, name: String, span: Option<[f64; 2]>, figure: String) -> Self {
        let (id, contents, share) = Default::default();
        Self {
            mark,
            name,
            id,
            contents,
            span,
            error: 0.0,
            figure,
            share,
            effects: None,
            edit: None,
        }
    }
}

/// The answers in the order in which they are shown.
fn shown(summary: &Summary) -> Vec<&Answer> {
    let mut all: Vec<&Answer> = summary.answers.iter().collect();
    if summary.is_ranked {
        all.truncate(1);
    } else if has_many_periods(summary) {
        all.sort_by(|a, b| (b.ends[1] - b.ends[0]).abs().total_cmp(&(a.ends[1] - a.ends[0]).abs()));
    }
    all
}

fn has_many_periods(summary: &Summary) -> bool {
    !summary.is_ranked && summary.answers.len() > MAX_PERIODS && summary.answers[0].when.is_some()
}

/// How many charts a digest has, if it has room for `count`.
pub(super) fn room(summary: &Summary, count: usize) -> usize {
    let each = summary.answers.first().map_or(1, |answer| answer.views.len());
    if has_many_periods(summary) { count.min(MAX_PERIODS * each) } else { count }
}

/// What a digest says after the charts of so many answers, if there are more.
pub(super) fn left_out(summary: &Summary, shown: usize) -> Option<String> {
    let rest = counted(
        summary.answer_count.checked_sub(shown).filter(|&rest| rest > 0 && !summary.is_ranked)?,
        "more answer",
    );
    let which = if has_many_periods(summary) { " with smaller changes" } else { "" };
    Some(format!("… and {rest}{which}. A file or CSV gets them all."))
}

impl Chart {
    /// For the first answers, up to about `count` charts. Unless they `always_tell` their finding, only those do that seek a cause.
    pub fn first(summary: &Summary, count: usize, always_tell: bool) -> Vec<Vec<Self>> {
        let each = summary.answers.first().map_or(1, |answer| answer.views.len());
        let mut drawn = Vec::new();
        let charts = |answer| {
            let mut charts: Vec<Self> = views(summary, answer)
                .into_iter()
                .map(|view| Self::new(summary, answer, view, always_tell))
                .collect();
            let series = answer.when.as_ref().map(|when| when.series);
            if !drawn.contains(&series) {
                charts[0].series = MarkedSeries::of(summary, answer);
                drawn.push(series);
            }
            charts
        };
        shown(summary).into_iter().take(count.div_ceil(each)).map(charts).collect()
    }

    fn new(summary: &Summary, answer: &Answer, view: &View, always_tells: bool) -> Self {
        let units =
            Units { is_percent: is_waterfall(summary) && Units::of(summary, answer).is_percent };
        let (players, total, [before, after]) =
            (view.outline.players(), whole(summary, view), ends(summary, answer));
        let (is_waterfall, all) =
            (is_waterfall(summary) && players > 0, counted(players, "player"));
        let about = match players {
            0 if summary.is_change && answer.ends[0] == answer.ends[1] => "no change".to_owned(),
            0 if !summary.is_change => "no player affects it".to_owned(),
            _ if summary.is_change => format!("{before} → {after}, {all}"),
            _ if summary.kind == Kind::Influence => all,
            _ => format!("{all}, total {}", number(view.outline.sum())),
        };
        let periods = answer
            .when
            .iter()
            .filter(|_| !summary.is_ranked)
            .map(|when| ("period", when.names[1].clone()));
        let cells = summary
            .columns
            .iter()
            .map(String::as_str)
            .zip(answer.cells.iter().map(|cell| tidied(cell)));
        let pairs = periods
            .chain(cells)
            .chain(view.dimension.iter().map(|name| ("dimension", name.clone())));
        let title =
            pairs.map(|(name, cell)| format!("{name} = {cell}")).collect::<Vec<_>>().join(", ");
        // A plain question has only its finding.
        let [title, about] = if summary.is_ranked { Default::default() } else { [title, about] };
        let [title, about] = missing(summary).unwrap_or([title, about]);

        let signed = |value: f64, text: String| {
            if summary.is_change && value > 0.0 { format!("+{text}") } else { text }
        };
        let mut level = if is_waterfall { answer.ends[0] } else { 0.0 };
        let mut step = |value: f64| {
            let start = level;
            level += if is_waterfall { value } else { 0.0 };
            [start, start + value]
        };
        let line = |leader: &Leader| {
            let figure = match (units.figure(leader.value), &leader.fraction) {
                (value, _) if leader.error > 0.0 => {
                    format!("{value} ±{}", units.figure(leader.error))
                }
                (_, Some(fraction)) if fraction.len() <= 16 => fraction.clone(),
                (value, _) => value,
            };
            let (Label { name, id, contents }, span) =
                (label(summary, answer, leader), Some(step(leader.value)));
            let (figure, share) = (signed(leader.value, figure), share(leader.value, total));
            let size = leader.effects.and_then(|effects| effects.size).filter(|_| is_waterfall);
            let effects = span.zip(size).map(|([_, end], size)| {
                (end - size, [leader.value - size, size].map(|part| units.signed_figure(part)))
            });
            Line {
                effects,
                edit: leader.edit.clone(),
                mark: Mark::Player,
                id: if id == name { String::new() } else { id },
                name,
                contents,
                span,
                error: leader.error,
                figure,
                share,
            }
        };
        // A last player takes no more room than a line for the rest.
        let count = if summary.has_top || players <= LEADING + 1 { players } else { LEADING };
        let listed = &view.leading[..count.min(view.leading.len())];
        let mut lines: Vec<Line> = listed.iter().map(line).collect();
        if listed.len() < players {
            let value = view.outline.rounded(
                view.outline.sum() - listed.iter().map(|leader| leader.value).sum::<f64>(),
            );
            let figure = if summary.kind == Kind::Influence {
                String::new()
            } else {
                signed(value, units.figure(value))
            };
            let (name, span) =
                (counted(players - listed.len(), "other"), is_waterfall.then(|| step(value)));
            lines.push(Line {
                share: share(value, total),
                ..Line::plain(Mark::Others, name, span, figure)
            });
        }
        if is_waterfall {
            let level = |state: usize, name: &str, figure| Line {
                contents: state_names(summary, answer)
                    .filter(|_| always_tells)
                    .map_or(String::new(), |names| names[state].clone()),
                ..Line::plain(Mark::Level, name.into(), Some([answer.ends[state]; 2]), figure)
            };
            lines.insert(0, level(0, "before", before));
            lines.push(level(1, "after", after));
        }
        Self {
            title,
            about,
            finding: finding(summary, answer, view)
                .filter(|_| always_tells || seeks_a_cause(summary, answer, view)),
            series: None,
            remarks: answer.remarks.clone(),
            lines,
            doubt: doubt(&view.outline),
        }
    }
}
