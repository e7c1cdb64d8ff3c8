//! What each row of a sheet holds, and so which rows are no data: totals, and the header of a second table.

use std::ops::Range;

use calamine::{DataRef, Dimensions};

use super::Place;
use super::totals::{self, Amount, Formula, Row, has_word};
use crate::formats::csv::CsvOptions;
use crate::notes::{Note, Weight};

/// Of many totals, so many are named.
const NAMED_ROWS: usize = 3;

#[derive(Default)]
pub(super) struct Layout {
    rows: Vec<Row>,
    amounts: Vec<Amount>,
    widest: usize,
    /// Whether some text is a number that can only have a decimal comma, and whether some can only have a point.
    marks: [bool; 2],
}

impl Layout {
    pub fn add(&mut self, (number, column): Place, value: &DataRef, formula: Formula) {
        if self.rows.last().is_none_or(|row| row.number != number) {
            let amounts = self.amounts.len()..self.amounts.len();
            self.rows.push(Row { number, columns: [column; 2], amounts, ..Row::default() });
        }
        let row = self.rows.last_mut().expect("one was just added");
        (row.cells, row.columns[1]) = (row.cells + 1, column);
        self.widest = self.widest.max(row.cells);
        let mut add_amount = |value: f64| {
            self.amounts.push(Amount { column: column as u16, value, formula });
            row.amounts.end += 1;
        };
        let text = match value {
            DataRef::Float(float) => return add_amount(*float),
            DataRef::Int(integer) => return add_amount(*integer as f64),
            DataRef::DateTime(span) if span.is_duration() => return add_amount(span.as_f64()),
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

    /// To be called after the last cell.
    pub fn find_totals(&mut self) {
        totals::mark(&mut self.rows, &mut self.amounts);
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
            (row.number >= table.start.0 || row.has_numbers() && row.cells > 2)
                && !row.columns.iter().all(|&column| table.contains(row.number, column))
        })
    }

    /// The row of a header that follows data and an empty row, and the last row before it.
    fn second_table(&self, kept: &Range<u32>) -> Option<[u32; 2]> {
        let rows = &self.rows[self
            .rows
            .iter()
            .position(|row| kept.contains(&row.number) && row.has_numbers() && row.cells > 1)?..];
        let is_header = |at: &usize| {
            let (row, next) = (&rows[*at], &rows[at + 1]);
            kept.contains(&next.number) && !row.has_numbers() && row.cells > 1 && next.has_numbers()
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
            ([_], None) => Some(Weight::Doubt.note(format!("row {named} looks like a total, and is read as data (CSV option totals=skip or totals=keep)"))),
            _ => Some(Weight::Doubt.note(format!("the rows {named} look like totals, and are read as data (CSV option totals=skip or totals=keep)"))),
        };
        let of_table = self.second_table(kept).map(|[header, last]| {
            let (row, footer) = (header + 1, self.end() - last - 1);
            Weight::Doubt.note(format!("row {row} looks like the header of a second table, and is read as data (CSV option footer={footer} for the first, or skip={header} for the second)"))
        });
        let overcount = totals::overcount(&self.rows, &self.amounts);
        let of_sum = overcount.filter(|_| options.skips_totals != Some(false)).map(|(last, factor)| {
            let row = last + 1;
            Weight::Doubt.note(format!("the rows add up to {factor} times the total in row {row}, so some are subtotals, as in a pivot table; filter them out, or read the rows that they sum up (CSV option totals=keep for no warning)"))
        });
        of_totals.into_iter().chain(of_sum).chain(of_table)
    }
}
