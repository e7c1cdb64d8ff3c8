//! The kind of a column, from its evidence.

use datafusion::arrow::util::display::array_value_to_string;

use super::cell::{
    BARE, BOOLEAN, CODE, DATE, DOUBLE, DURATION, FLOAT, INTEGER, LONG, NUMBER, PADDED, PLACES,
    RESPELLED, Readings, TELLING, TIME, TIMESTAMP, ZONED,
};
use super::evidence::{Evidence, Example};
use super::kind::{Choice, ColumnType};
use super::spellings::Order;
use super::{CsvOptions, columns};
use crate::notes::{Note, Weight, quoted};

/// What a table's columns were judged by.
#[derive(Debug)]
pub(super) struct Findings {
    pub origin: String,
    pub columns: Vec<Evidence>,
    pub delimiter: u8,
    pub options: CsvOptions,
}

/// What the columns of one table are judged with.
pub(super) struct Judge<'a> {
    pub all: &'a [Evidence],
    /// What a note calls each file.
    pub parts: &'a [Option<String>],
    pub delimiter: u8,
    pub options: &'a CsvOptions,
}

/// The readings of a family that are left, by their shifts.
fn left(column: &Evidence, family: Readings) -> Vec<usize> {
    let mut left: Vec<_> =
        (0..3).filter(|shift| column.readings() & family << shift != 0).collect();
    // Only with hyphens is a year of two digits commonly first.
    let is_like_iso = |example: &Example| {
        example
            .text
            .split(' ')
            .next()
            .is_some_and(|date| date.contains('-') && !date.contains(char::is_alphabetic))
    };
    if left.len() > 1 && !column.example(TELLING).is_some_and(is_like_iso) {
        left.retain(|&shift| shift != Order::Year as usize);
    }
    left
}

/// Whether two spellings of one number, such as `1.1` and `1.10`, are possible in a column.
fn may_have_twins(column: &Evidence) -> bool {
    column.traits & PADDED != 0 && (column.traits >> (PLACES + 1)).count_ones() > 1
}

impl Judge<'_> {
    fn about(
        &self,
        weight: Weight,
        name: &str,
        cell: &Example,
        text: impl Fn(String) -> String,
    ) -> Note {
        let note = weight.on(name, text(format!("row {} has {}", cell.row, quoted(&cell.text))));
        Note { part: self.parts[cell.part].clone(), ..note }
    }

    /// `twins` finds two spellings of one number.
    pub fn column(
        &self,
        name: &str,
        column: &Evidence,
        twins: impl FnOnce() -> Option<[String; 2]>,
        notes: &mut Vec<Note>,
    ) -> (ColumnType, Choice) {
        let is_asked = self
            .options
            .text_columns
            .iter()
            .any(|listed| listed == "*" || *listed == name.to_lowercase());
        let kind = match &column.first {
            _ if is_asked => ColumnType::Text,
            _ if column.readings() == 0 => self.text(name, column, notes),
            Some(first) if column.values > 0 => self.value(name, column, first, notes),
            // Words such as `NA` alone may be meant.
            Some(_) if !column.has_null_word => ColumnType::Text,
            _ => {
                return (
                    ColumnType::Double(false),
                    if column.first.is_none() { Choice::Empty } else { Choice::ByDefault },
                );
            }
        };
        if kind == ColumnType::Text {
            let text = "words such as NULL or N/A were read as NULL (CSV option null=…)";
            notes.extend(column.has_null_word.then(|| Weight::Guess.on(name, text)));
            return (kind, Choice::Never);
        }
        let text = "words such as NA were read as NULL (CSV option null=…)";
        notes.extend(column.has_placeholder.then(|| Weight::Guess.on(name, text)));
        if kind == ColumnType::Duration {
            return (kind, Choice::ByDefault);
        } else if matches!(kind, ColumnType::Instant(_)) && column.traits & BARE != 0 {
            notes.push(Weight::Doubt.on(
                name,
                "only some times have an offset, and the others were taken to be in UTC",
            ));
        }
        let is_number = column.readings() & NUMBER != 0;
        let code =
            column.example(CODE).map(|example| format!("{} may be a code", quoted(&example.text)));
        let twins = || {
            twins().map(|pair| format!("{} stands beside {}", quoted(&pair[0]), quoted(&pair[1])))
        };
        if let Some(sign) =
            code.or_else(|| (is_number && may_have_twins(column)).then(twins).flatten())
        {
            let text = format!(
                "{sign}, so it is text unless a statement computes with it (CSV option text=…)"
            );
            notes.push(Weight::Guess.on(name, text));
            return (kind, Choice::ByDefault);
        }
        (kind, if column.traits & RESPELLED != 0 { Choice::OnDemand } else { Choice::Never })
    }

    fn text(&self, name: &str, column: &Evidence, notes: &mut Vec<Note>) -> ColumnType {
        let first = column.first.as_ref().map_or(String::new(), |example| quoted(&example.text));
        let Some(cell) = column.word.as_ref().or(column.misfit.as_ref()) else {
            return ColumnType::Text;
        };
        // Codes such as `007` are text by right.
        let is_code =
            cell.text.bytes().all(|byte| byte.is_ascii_digit()) && cell.text.starts_with('0');
        notes.push(match column.values >= column.words {
            false => self.about(Weight::Cause, name, cell, |shown| format!("text, since {shown}")),
            true => self.about(if is_code { Weight::Guess } else { Weight::Doubt }, name, cell, |shown| {
                format!("{shown} among values such as {first}, so it sorts and compares as text (CSV options null=…, text=…)")
            }),
        });
        ColumnType::Text
    }

    fn value(
        &self,
        name: &str,
        column: &Evidence,
        first: &Example,
        notes: &mut Vec<Note>,
    ) -> ColumnType {
        let kind = match self.kind(name, column) {
            Ok(kind) => kind,
            Err(doubt) => {
                notes.push(match column.traits & RESPELLED {
                    0 => Weight::Refusal.on(name, doubt),
                    _ => Weight::Doubt
                        .on(name, format!("it sorts and compares as text, since {doubt}")),
                });
                return ColumnType::Text;
            }
        };
        notes.push(self.about(Weight::Cause, name, first, |shown| {
            format!("{}, since {shown}", kind.data_type())
        }));
        let is_guess = |example: &&Example| match kind {
            ColumnType::Integer(comma)
            | ColumnType::Double(comma)
            | ColumnType::Decimal(comma, _) => {
                self.options.decimal_comma.is_none() && (comma || example.text.contains([',', ' ']))
            }
            _ => self.options.order.is_none() && column.traits & RESPELLED != 0,
        };
        if let Some(cell) = column.example(TELLING).filter(is_guess) {
            let value = columns::of_texts([Some(cell.text.as_bytes())].into_iter(), kind);
            let option = if kind.data_type().is_numeric() { "decimal" } else { "dates" };
            let (cell, value) =
                (quoted(&cell.text), array_value_to_string(&value, 0).unwrap_or_default());
            notes.push(
                Weight::Guess.on(
                    name,
                    format!("{cell} was read as {value} (CSV options {option}=…, text=…)"),
                ),
            );
        }
        if let Some(cell) = column.example(LONG).filter(|_| matches!(kind, ColumnType::Double(_))) {
            notes.push(self.about(Weight::Guess, name, cell, |shown| {
                format!("{shown}, which a double rounds (CSV option text=…)")
            }));
        }
        kind
    }

    /// Or why the column is ambiguous.
    fn kind(&self, name: &str, column: &Evidence) -> Result<ColumnType, String> {
        let (readings, options) = (column.readings(), self.options);
        let is_number = readings & NUMBER != 0;
        let (narrow, wide, given) = match is_number {
            _ if readings & BOOLEAN != 0 => return Ok(ColumnType::Boolean),
            _ if readings & TIME != 0 => return Ok(ColumnType::Time),
            _ if readings & DURATION != 0 => return Ok(ColumnType::Duration),
            true => (INTEGER, DOUBLE, options.decimal_comma.map(usize::from)),
            false => (DATE, TIMESTAMP, options.order.map(|order| order as usize)),
        };
        let (possible, telling) =
            (left(column, narrow | wide), column.example(TELLING).map(|example| &*example.text));
        let shown = |column: &Evidence| match left(column, narrow | wide)[..] {
            [only] if column.traits & TELLING != 0 => Some(only),
            _ => None,
        };
        // A column that may stay text settles nothing for one that may not.
        let others =
            self.all.iter().filter(|other| other.traits & RESPELLED <= column.traits & RESPELLED);
        let others: Vec<usize> = others.filter_map(shown).collect();
        let by_others = others
            .first()
            .filter(|first| possible.contains(first) && others.iter().all(|other| other == *first));
        let is_usual = telling.is_none_or(|text| match is_number {
            // Only files with semicolons commonly have points between their thousands.
            true => {
                (!text.contains(',') || ["$", "£", "¥", "₹"].contains(&&*column.unit))
                    && self.delimiter != b';'
            }
            // With points, or with the month's name, those two orders agree.
            false => {
                possible == [0, 1]
                    && text.split(' ').next().is_some_and(|date| {
                        !date.contains(['/', '-']) || date.contains(char::is_alphabetic)
                    })
            }
        });
        let given =
            given.filter(|&order| order != Order::Year as usize || column.traits & RESPELLED != 0);
        let shift = given.or(shown(column)).or(by_others.copied()).or(is_usual.then_some(0));
        let choices = match is_number {
            true => "decimal=point or decimal=comma",
            false if possible.contains(&(Order::Year as usize)) => {
                "dates=dmy, dates=mdy or dates=ymd"
            }
            false => "dates=dmy or dates=mdy",
        };
        let cell = quoted(telling.unwrap_or_default());
        let shift = shift.ok_or(format!(
            "{cell} can be read in two ways; set the CSV option {choices}, or text={name}"
        ))?;
        let places = (column.traits >> PLACES).checked_ilog2().unwrap_or(0) as i8;
        Ok(match (is_number, readings >> shift) {
            (true, left) if left & narrow != 0 => ColumnType::Integer(shift == 1),
            (true, left) if left & wide != 0 && column.traits & (LONG | FLOAT) == LONG => {
                ColumnType::Decimal(shift == 1, places)
            }
            (true, left) if left & wide != 0 => ColumnType::Double(shift == 1),
            (false, left) if left & narrow != 0 => ColumnType::Date(Order::ALL[shift]),
            (false, left) if left & wide != 0 && column.traits & ZONED != 0 => {
                ColumnType::Instant(Order::ALL[shift])
            }
            (false, left) if left & wide != 0 => ColumnType::Timestamp(Order::ALL[shift]),
            _ => {
                return Err(format!(
                    "{cell} does not fit the option given; set another of {choices}"
                ));
            }
        })
    }
}
