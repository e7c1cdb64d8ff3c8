//! An answer's numbers as a person would say them: rounded, and for a proportion in per cent and points.

use super::text::{number, number_beside, rounded};
use crate::output::summary::{Answer, Summary};

#[derive(Clone, Copy)]
pub(super) struct Units {
    pub is_percent: bool,
}

/// The number that an answer is about, after any change.
pub(super) fn worth(summary: &Summary, answer: &Answer) -> Option<f64> {
    if summary.is_change { Some(answer.ends[1]) } else { answer.cells[summary.value?].parse().ok() }
}

fn sign(value: f64) -> &'static str {
    if value > 0.0 { "+" } else { "" }
}

pub(super) fn percent(part: f64) -> String {
    match 100.0 * part {
        percent if percent != 0.0 && percent.abs() < 0.1 => {
            format!("{}%", rounded(percent, 0.0, 1))
        }
        percent if percent.abs() < 10.0 => format!("{percent:.1}%"),
        percent => format!("{}%", number(percent.round())),
    }
}

impl Units {
    pub fn of(summary: &Summary, answer: &Answer) -> Self {
        let all = worth(summary, answer).into_iter().chain(answer.ends);
        Self {
            is_percent: summary.shape.is_proportion && all.map(f64::abs).fold(0.0, f64::max) <= 1.0,
        }
    }

    /// A *level* is a value of the metric, as opposed to a difference of two. These are two, with enough digits to tell them apart. In a sentence, they are `short`.
    pub fn levels(self, [before, after]: [f64; 2], is_short: bool) -> [String; 2] {
        [before, after].map(|level| match (self.is_percent, is_short) {
            (true, _) => format!("{}%", rounded(100.0 * level, 100.0 * (after - before), 3)),
            (false, true) => rounded(level, after - before, 3),
            (false, false) => number_beside(level, after - before),
        })
    }

    pub fn level(self, level: f64) -> String {
        let [text, _] = self.levels([level; 2], true);
        text
    }

    /// A difference of levels, in a sentence.
    pub fn amount(self, amount: f64) -> String {
        match rounded(
            if self.is_percent { 100.0 * amount } else { amount },
            0.0,
            if self.is_percent { 2 } else { 3 },
        ) {
            text if self.is_percent => format!(
                "{text} point{}",
                if text.trim_start_matches('-') == "1" { "" } else { "s" }
            ),
            text => text,
        }
    }

    pub fn signed(self, amount: f64) -> String {
        format!("{}{}", sign(amount), self.amount(amount))
    }

    /// A difference of levels, beside a bar.
    pub fn figure(self, amount: f64) -> String {
        match self.is_percent {
            true => format!("{} pts", rounded(100.0 * amount, 0.0, 3)),
            false => number(amount),
        }
    }

    pub fn signed_figure(self, amount: f64) -> String {
        format!("{}{}", sign(amount), self.figure(amount))
    }
}
