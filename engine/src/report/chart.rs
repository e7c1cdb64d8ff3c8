//! One view of an answer as lines with bars. For a change they are a waterfall: each bar starts where
//! the last one ended.

use serde::Serialize;
use shapql_sql::Kind;

use super::finding::{finding, unlikeness_of_view};
use super::labels::{Label, label};
use super::text::{counted, number, share};
use super::words::{doubt, ends, missing, whole};
use crate::output::summary::{Answer, Leader, Summary, View};

/// Unless TOP asks for a number.
const LEADING: usize = 10;

#[derive(Serialize)]
pub(super) struct Chart {
    pub title: String,
    pub about: String,
    pub finding: Option<String>,
    pub lines: Vec<Line>,
    pub doubt: Option<String>,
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
        Self { mark, name, id, contents, span, error: 0.0, figure, share }
    }
}

impl Chart {
    /// For the first answers, up to about `count` charts.
    pub fn first(summary: &Summary, count: usize) -> Vec<Vec<Self>> {
        let each = summary.answers.first().map_or(1, |answer| answer.views.len());
        let charts = |answer| {
            views(summary, answer)
                .into_iter()
                .map(|view| Self::new(summary, answer, view))
                .collect()
        };
        summary.answers.iter().take(count.div_ceil(each)).map(charts).collect()
    }

    fn new(summary: &Summary, answer: &Answer, view: &View) -> Self {
        let (players, total, [before, after]) =
            (view.outline.players(), whole(summary, view), ends(answer));
        let (is_waterfall, all) =
            (is_waterfall(summary) && players > 0, counted(players, "player"));
        let about = match players {
            0 if summary.is_change && answer.ends[0] == answer.ends[1] => "no change".to_owned(),
            0 if !summary.is_change => "no player affects it".to_owned(),
            _ if summary.is_change => format!("{before} → {after}, {all}"),
            _ if summary.kind == Kind::Influence => all,
            _ => format!("{all}, total {}", number(view.outline.sum())),
        };
        let pairs = summary.columns.iter().map(String::as_str).zip(&answer.cells);
        let pairs = pairs.chain(view.dimension.iter().map(|name| ("dimension", name)));
        let title =
            pairs.map(|(name, cell)| format!("{name} = {cell}")).collect::<Vec<_>>().join(", ");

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
            let figure = match (number(leader.value), &leader.fraction) {
                (value, _) if leader.error > 0.0 => format!("{value} ±{}", number(leader.error)),
                (_, Some(fraction)) if fraction.len() <= 16 => fraction.clone(),
                (value, _) => value,
            };
            let (Label { name, id, contents }, span) =
                (label(summary, answer, leader), Some(step(leader.value)));
            let (figure, share) = (signed(leader.value, figure), share(leader.value, total));
            Line {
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
                signed(value, number(value))
            };
            let (name, span) =
                (counted(players - listed.len(), "other"), is_waterfall.then(|| step(value)));
            lines.push(Line {
                share: share(value, total),
                ..Line::plain(Mark::Others, name, span, figure)
            });
        }
        if is_waterfall {
            lines.insert(
                0,
                Line::plain(Mark::Level, "before".into(), Some([answer.ends[0]; 2]), before),
            );
            lines.push(Line::plain(Mark::Level, "after".into(), Some([answer.ends[1]; 2]), after));
        }
        Self {
            title,
            about,
            finding: finding(summary, answer, view),
            lines,
            doubt: doubt(&view.outline),
        }
    }
}
