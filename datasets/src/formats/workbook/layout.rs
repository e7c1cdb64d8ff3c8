//! The rows of a sheet that are no data: totals, and the header of a second table.
//!
//! ```text
//! North        rope   10
//! North        oar    20
//! North Total         30      ← its formula adds the rows above, or two of these hold: a word, a gap, the right sum
//! ```

use std::ops::Range;
use std::sync::LazyLock;

use calamine::{DataRef, Dimensions};
use regex::Regex;

use super::{Place, cell_name};
use crate::formats::csv::{CsvOptions, TOTALS};
use crate::notes::{Note, Weight};

/// Of many totals, so many are named.
const NAMED_ROWS: usize = 3;

/// Whether a formula adds up several cells above its own, and nothing else.
pub(super) fn is_sum_of_rows_above(formula: &str, place @ (row, _): Place) -> bool {
    static CELL: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"([A-Z]{1,3})(\d+)").expect("it is well formed"));
    // OpenDocument writes `of:=SUM([.C2:.C4])`.
    let plain = formula.trim_start_matches("of:").replace(['=', '$', ' ', '[', ']', '.'], "");
    let terms =
        plain.strip_prefix("SUM(").and_then(|rest| rest.strip_suffix(')')).unwrap_or(&plain);
    if plain.starts_with("SUBTOTAL(")
        || !terms.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":,;+".contains(&byte))
    {
        return plain.starts_with("SUBTOTAL(")
            && !plain.starts_with("SUBTOTAL(3,")
            && !plain.starts_with("SUBTOTAL(103,");
    }
    let name = cell_name(place);
    let is_above = |cell: regex::Captures| {
        cell[1] == *name.trim_end_matches(char::is_numeric)
            && cell[2].parse().is_ok_and(|other: u32| other <= row)
    };
    CELL.captures_iter(terms).all(is_above) && CELL.find_iter(terms).count() > 1
}

/// Whether a text is a word for a total, or starts or ends with one.
fn has_word(text: &str) -> bool {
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

#[derive(Default)]
struct Row {
    number: u32,
    cells: usize,
    /// The first column and the last.
    columns: [u32; 2],
    texts: usize,
    has_numbers: bool,
    has_word: bool,
    has_formula: bool,
    is_total: bool,
}

#[derive(Default)]
pub(super) struct Layout {
    rows: Vec<Row>,
    /// Those of the last row, by column.
    numbers: Vec<(usize, f64)>,
    /// For each column, the sum of the data since the last total, and that of all.
    sums: Vec<[f64; 2]>,
    /// The rows with numbers so far, and the fewest texts that one of them has.
    data_rows: usize,
    fewest_texts: Option<usize>,
    widest: usize,
    /// Whether some text is a number that can only have a decimal comma, and whether some can only have a point.
    marks: [bool; 2],
}

impl Layout {
    pub fn add(&mut self, (number, column): Place, value: &DataRef, is_sum: bool) {
        if self.rows.last().is_none_or(|row| row.number != number) {
            self.end_row();
            self.rows.push(Row { number, columns: [column; 2], ..Row::default() });
        }
        let row = self.rows.last_mut().expect("one was just added");
        (row.cells, row.columns[1], row.has_formula) =
            (row.cells + 1, column, row.has_formula || is_sum);
        let text = match value {
            DataRef::Float(float) => return self.numbers.push((column as usize, *float)),
            DataRef::Int(integer) => return self.numbers.push((column as usize, *integer as f64)),
            DataRef::String(text) => text,
            DataRef::SharedString(text) => *text,
            _ => "",
        };
        (row.texts, row.has_word) = (row.texts + 1, row.has_word || has_word(text));
        if let Some(at) =
            text.rfind([',', '.']).filter(|&at| at > 0 && ![1, 4].contains(&(text.len() - at)))
            && text
                .trim_start_matches('-')
                .bytes()
                .all(|byte| byte.is_ascii_digit() || b",.".contains(&byte))
            && text.matches(&text[at..=at]).count() == 1
        {
            self.marks[usize::from(&text[at..=at] == ".")] = true;
        }
    }

    /// Judges the last row.
    pub fn end_row(&mut self) {
        let (Some(row), numbers) = (self.rows.last_mut(), std::mem::take(&mut self.numbers)) else {
            return;
        };
        self.widest = self.widest.max(row.cells);
        let Some(&(last, _)) = numbers.last() else { return };
        self.sums.resize(self.sums.len().max(last + 1), [0.0; 2]);
        let is_sum = |&(column, number): &(usize, f64)| {
            number != 0.0
                && self.sums[column].iter().any(|sum| (sum - number).abs() <= 1e-9 * number.abs())
        };
        let adds_up = numbers.iter().filter(|number| is_sum(number)).count() * 2 > numbers.len()
            || row.has_word && numbers.iter().any(is_sum);
        let has_gap =
            self.data_rows >= 2 && self.fewest_texts.is_some_and(|fewest| row.texts < fewest);
        row.has_numbers = true;
        row.is_total = self.data_rows > 0
            && (row.has_formula
                || [row.has_word, has_gap, adds_up].into_iter().filter(|&sign| sign).count() >= 2);
        if row.is_total {
            self.sums.iter_mut().for_each(|sums| sums[0] = 0.0);
        } else {
            numbers.iter().for_each(|&(column, number)| {
                self.sums[column] = self.sums[column].map(|sum| sum + number)
            });
            (self.data_rows, self.fewest_texts) = (
                self.data_rows + 1,
                Some(self.fewest_texts.map_or(row.texts, |fewest| fewest.min(row.texts))),
            );
        }
    }

    pub fn has_gaps(&self) -> bool {
        self.rows.iter().any(|row| row.cells < self.widest)
    }

    pub fn has_decimal_comma(&self) -> bool {
        self.marks == [true, false]
    }

    /// The number of the row after the last.
    pub fn end(&self) -> u32 {
        self.rows.last().map_or(0, |row| row.number + 1)
    }

    /// The totals among the `kept` rows. For the very last row a word is enough, unless the footer is given.
    pub fn totals(&self, kept: &Range<u32>, options: &CsvOptions) -> Vec<u32> {
        let is_last = |row: &Row| {
            options.footer.is_none()
                && row.number + 1 == self.end()
                && self.rows.len() > 1
                && self.widest > 1
        };
        let is_total = |row: &&Row| {
            kept.contains(&row.number) && (row.is_total || row.has_word && is_last(row))
        };
        self.rows.iter().filter(is_total).map(|row| row.number).collect()
    }

    /// Whether any cell lies beside or below a table, or numbers above it, and not in a total.
    pub fn has_rows_beside(&self, table: &Dimensions, kept: &Range<u32>, totals: &[u32]) -> bool {
        let mut rows = self
            .rows
            .iter()
            .filter(|row| kept.contains(&row.number) && totals.binary_search(&row.number).is_err());
        rows.any(|row| {
            (row.number >= table.start.0 || row.has_numbers && row.cells > 2)
                && !row.columns.iter().all(|&column| table.contains(row.number, column))
        })
    }

    /// The row of a header that follows data and an empty row, and the last row before it.
    fn second_table(&self, kept: &Range<u32>) -> Option<[u32; 2]> {
        let rows = &self.rows[self
            .rows
            .iter()
            .position(|row| kept.contains(&row.number) && row.has_numbers && row.cells > 1)?..];
        let is_header = |at: &usize| {
            let (row, next) = (&rows[*at], &rows[at + 1]);
            kept.contains(&next.number) && !row.has_numbers && row.cells > 1 && next.has_numbers
        };
        // A title may stand between the empty row and the header.
        let gaps = (2..rows.len().saturating_sub(1))
            .filter(|&at| rows[at].number > rows[at - 1].number + 1);
        gaps.filter_map(|gap| {
            Some([
                rows[(gap..rows.len() - 1).find(|&at| rows[at].cells > 1).filter(is_header)?]
                    .number,
                rows[gap - 1].number,
            ])
        })
        .next()
    }

    pub fn notes(
        &self,
        kept: &Range<u32>,
        totals: &[u32],
        options: &CsvOptions,
    ) -> impl Iterator<Item = Note> {
        let mut named: Vec<String> =
            totals.iter().take(NAMED_ROWS).map(|row| (row + 1).to_string()).collect();
        named.extend(
            (totals.len() > NAMED_ROWS).then(|| format!("{} more", totals.len() - NAMED_ROWS)),
        );
        let named = named.join(", ");
        let of_totals = match (totals, options.skips_totals) {
            ([], _) | (_, Some(false)) => None,
            (_, Some(true)) => Some(Weight::Guess.note(format!("the totals in the rows {named} were left out"))),
            ([only], None) if only + 1 == self.end() && options.footer == Some(0) => None,
            ([only], None) if only + 1 == self.end() => {
                Some(Weight::Doubt.note("the last row looks like a total, and is read as data (CSV option footer=1 or footer=0)"))
            }
            _ => Some(Weight::Doubt.note(format!("the rows {named} look like totals, and are read as data (CSV option totals=skip or totals=keep)"))),
        };
        let of_table = self.second_table(kept).map(|[header, last]| {
            let (row, footer) = (header + 1, self.end() - last - 1);
            Weight::Doubt.note(format!("row {row} looks like the header of a second table, and is read as data (CSV option footer={footer} for the first, or skip={header} for the second)"))
        });
        of_totals.into_iter().chain(of_table)
    }
}
