//! The rows of a sheet that sum up other rows.
//!
//! ```text
//! North        rope   10
//! North        oar    20
//! North Total         30      ← its formula sums up the rows above, or two of these hold: a word, a gap, the right sum
//! ```
//!
//! A total may also stand above its rows, so the rows are judged from the top and then from the bottom.

use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

use super::{Place, cell_name};
use crate::formats::csv::TOTALS;
use crate::pattern;

/// What a cell's formula does with the other cells of its column.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Formula {
    /// It takes a range of them, as `AVERAGE(C2:C9)` does, or adds several.
    SumsUp(Side),
    /// It reads the cell above and no other, as a tax on a total does.
    Follows,
    Other,
}

/// Where the rows of a total are.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Above,
    Below,
}

impl Formula {
    pub fn new(formula: &str, place: Place) -> Self {
        static REFERENCE: LazyLock<Regex> =
            LazyLock::new(|| pattern(r"(!)?\b([A-Z]{1,3})(\d+)\b(?::([A-Z]{1,3})(\d+))?"));
        // OpenDocument writes `of:=SUM([.C2:.C4])`.
        let plain = formula.trim_start_matches("of:").replace(['=', '$', ' ', '[', ']', '.'], "");
        let (plain, name, row) = (plain.trim_start_matches('+'), cell_name(place), place.0 + 1);
        let column = name.trim_end_matches(char::is_numeric);
        // Each reference as its first and last row, with whether it is a range. None if it is of another column or sheet.
        let in_column = |found: regex::Captures| {
            let part = |at: usize| found.get(at).map(|part| part.as_str());
            (part(1).is_none() && &found[2] == column && part(4).is_none_or(|last| last == column))
                .then_some(())?;
            let (first, last) = (found[3].parse::<u32>().ok()?, part(5).unwrap_or(&found[3]));
            Some((first, last.parse::<u32>().ok()?, part(5).is_some()))
        };
        let references: Vec<_> = REFERENCE.captures_iter(plain).map(in_column).collect();
        let terms =
            plain.strip_prefix("SUM(").and_then(|rest| rest.strip_suffix(')')).unwrap_or(plain);
        let is_addition = references.len() > 1
            && references.iter().all(Option::is_some)
            && terms.bytes().all(|byte| byte.is_ascii_alphanumeric() || b",;+".contains(&byte));
        let summed = references.iter().flatten().find(|reference| reference.2 || is_addition);
        match (summed, &references[..]) {
            (Some(&(_, last, _)), _) if last < row => Self::SumsUp(Side::Above),
            (Some(&(first, ..)), _) if first > row => Self::SumsUp(Side::Below),
            // The last row of a declared table has `SUBTOTAL(109,[amount])`.
            (_, []) if plain.starts_with("SUBTOTAL(") => Self::SumsUp(Side::Above),
            (_, [Some((only, _, false))]) if *only == row - 1 => Self::Follows,
            _ => Self::Other,
        }
    }
}

/// Whether a text is a word for a total, or starts or ends with one.
pub(super) fn has_word(text: &str) -> bool {
    static WORDS: LazyLock<Vec<&str>> = LazyLock::new(|| TOTALS.split(',').collect());
    let text = text.trim_matches([' ', ':', '*']);
    let ends = [text.split_whitespace().next(), text.split_whitespace().next_back()];
    let is_word = |end: &str| {
        WORDS.iter().any(|&word| {
            word.len() == end.len()
                && (word.eq_ignore_ascii_case(end) || !end.is_ascii() && word == end.to_lowercase())
        })
    };
    ends.into_iter().flatten().any(is_word)
}

/// What a row of a sheet holds.
#[derive(Default)]
pub(super) struct Row {
    pub number: u32,
    pub cells: usize,
    /// The first column and the last.
    pub columns: [u32; 2],
    pub texts: usize,
    /// Where its numbers are among the sheet's.
    pub amounts: Range<usize>,
    pub has_word: bool,
    pub is_total: bool,
}

impl Row {
    pub fn has_numbers(&self) -> bool {
        !self.amounts.is_empty()
    }
}

/// A cell with a number.
pub(super) struct Amount {
    pub column: u16,
    pub value: f64,
    pub formula: Formula,
}

impl Amount {
    fn is(&self, sum: f64) -> bool {
        self.value != 0.0 && (sum - self.value).abs() <= 1e-9 * self.value.abs()
    }
}

/// Marks the totals among `rows`, whose cells are in `amounts`.
pub(super) fn mark(rows: &mut [Row], amounts: &mut [Amount]) {
    let width = amounts.iter().map(|amount| usize::from(amount.column) + 1).max().unwrap_or(0);
    // A formula that fills most of its column makes data, such as a running number.
    let mut excess = vec![0i64; width];
    for amount in &*amounts {
        excess[usize::from(amount.column)] += if amount.formula == Formula::Other { -2 } else { 1 };
    }
    for amount in amounts.iter_mut().filter(|amount| excess[usize::from(amount.column)] > 0) {
        amount.formula = Formula::Other;
    }
    // A figure in the title is not read as data, so the way up ends below the header.
    let widest = rows.iter().map(|row| row.cells).max();
    let first_full = rows.iter().position(|row| Some(row.cells) == widest).map_or(0, |at| at + 1);
    let header = rows[..first_full].iter().rposition(|row| !row.has_numbers() && row.cells > 1);
    mark_after_their_rows(rows.iter_mut(), amounts, width, Side::Above);
    let upwards = rows.iter_mut().skip(header.unwrap_or(0) + 1).rev();
    mark_after_their_rows(upwards, amounts, width, Side::Below);
}

fn mark_after_their_rows<'a>(
    rows: impl Iterator<Item = &'a mut Row>,
    amounts: &[Amount],
    width: usize,
    side: Side,
) {
    // For each column, the sum of the data since the last total, and that of all.
    let mut sums = vec![[0.0; 2]; width];
    let (mut data_rows, mut fewest_texts, mut is_after_total) = (0, usize::MAX, false);
    for row in rows.filter(|row| row.has_numbers()) {
        let amounts = &amounts[row.amounts.clone()];
        let has = |formula| amounts.iter().any(|amount| amount.formula == formula);
        let is_sum =
            |amount: &&Amount| sums[usize::from(amount.column)].iter().any(|&sum| amount.is(sum));
        let right_sums = amounts.iter().filter(is_sum).count();
        let adds_up = 2 * right_sums > amounts.len() || row.has_word && right_sums > 0;
        let has_gap = data_rows >= 2 && row.texts < fewest_texts;
        // A header can have a word and a gap too.
        let has_signs =
            adds_up && (row.has_word || has_gap) || side == Side::Above && row.has_word && has_gap;
        row.is_total |= data_rows > 0 && (has_signs || has(Formula::SumsUp(side)))
            || side == Side::Above && is_after_total && has(Formula::Follows);
        is_after_total = row.is_total;
        if row.is_total {
            sums.iter_mut().for_each(|sums| sums[0] = 0.0);
            continue;
        }
        for amount in amounts {
            sums[usize::from(amount.column)].iter_mut().for_each(|sum| *sum += amount.value);
        }
        (data_rows, fewest_texts) = (data_rows + 1, fewest_texts.min(row.texts));
    }
}

/// If the last row is called a total and the data adds up to a multiple of it: that row and the factor. So it is in
/// a pivot table, whose subtotals look like any other row.
pub(super) fn overcount(rows: &[Row], amounts: &[Amount]) -> Option<(u32, u32)> {
    let mut rows = rows.iter().filter(|row| row.has_numbers());
    let last = rows.next_back().filter(|row| row.has_word)?;
    let total = &amounts[last.amounts.end - 1];
    let data = rows.filter(|row| !row.is_total).flat_map(|row| &amounts[row.amounts.clone()]);
    let sum: f64 =
        data.filter(|amount| amount.column == total.column).map(|amount| amount.value).sum();
    Some((last.number, (2..=5).find(|&factor| total.is(sum / f64::from(factor)))?))
}
