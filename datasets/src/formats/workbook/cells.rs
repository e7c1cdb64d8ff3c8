//! One pass over a sheet's cells, whatever the workbook's format.

use std::collections::{BTreeMap, HashMap};
use std::io;

use calamine::{Data, DataRef, Dimensions, Reader, Sheets, XlsxFormulaMetadata};

use super::layout::Layout;
use super::text::Text;
use super::totals::Formula;
use super::{Book, Place, cell_name, damaged};
use crate::notes::{Note, Weight};

#[derive(Default)]
pub(super) struct Sheet {
    pub text: Text,
    pub layout: Layout,
    /// The cells to read, if not all.
    bounds: Option<Dimensions>,
    /// For the first cell of each merged range, the range's last row.
    merged: HashMap<Place, u32>,
    /// By column, a merged label and its last row.
    labels: BTreeMap<u32, (String, u32)>,
    last: Option<Place>,
    first_filled: Option<Place>,
    /// The formulas whose stored value is a number, and those of them for which it is 0.
    formulas: usize,
    zeros: usize,
}

/// The merged ranges of several rows.
pub(super) fn merged_down(book: &mut Book, sheet: &str) -> Vec<Dimensions> {
    let all = match book {
        Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(sheet).ok(),
        Sheets::Xls(book) => book.merge_cells_by_sheet_name(sheet).ok(),
        _ => None,
    };
    all.into_iter().flatten().filter(|range| range.start.0 < range.end.0).collect()
}

impl Sheet {
    pub fn read(
        book: &mut Book,
        name: &str,
        bounds: Option<Dimensions>,
        has_decimal_comma: bool,
        merged: Vec<Dimensions>,
    ) -> io::Result<Self> {
        let mut sheet = Self {
            bounds,
            merged: merged.iter().map(|range| (range.start, range.end.0)).collect(),
            ..Self::default()
        };
        sheet.text.has_decimal_comma = has_decimal_comma;
        if let Sheets::Xlsx(book) = book {
            let (mut cells, mut shared) =
                (book.worksheet_cells_reader(name).map_err(damaged)?, HashMap::new());
            while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
                // A formula that was filled into other cells is written out only once.
                let formula = cell.formula.map(|formula| match formula {
                    XlsxFormulaMetadata::Normal { formula } => Formula::new(&formula, cell.pos),
                    XlsxFormulaMetadata::Shared { shared_index, formula, .. } => {
                        *shared.entry(shared_index).or_insert(Formula::new(&formula, cell.pos))
                    }
                    other => (other.shared_index().and_then(|index| shared.get(&index).copied()))
                        .unwrap_or(Formula::Other),
                });
                sheet.add(cell.pos, &cell.value, formula)?;
            }
        } else {
            sheet.read_whole(book, name)?;
        }
        sheet.fill_labels(None)?;
        sheet.layout.find_totals();
        Ok(sheet)
    }

    fn read_whole(&mut self, book: &mut Book, name: &str) -> io::Result<()> {
        let cells = book.worksheet_range(name).map_err(damaged)?;
        let ((top, left), formulas) =
            (cells.start().unwrap_or_default(), book.worksheet_formula(name).unwrap_or_default());
        for (row, column, value) in cells.used_cells() {
            let place = (top + row as u32, left + column as u32);
            let formula = formulas
                .get_value(place)
                .filter(|formula| !formula.is_empty())
                .map(|formula| Formula::new(formula, place));
            let value = match value {
                // OpenDocument stores an error as its text.
                Data::String(text)
                    if formula.is_some()
                        && (text.starts_with("Err:")
                            || text.starts_with('#') && text.ends_with(['!', '?', 'A'])) =>
                {
                    DataRef::Error(text.parse().unwrap_or(calamine::CellErrorType::Value))
                }
                Data::Int(integer) => DataRef::Int(*integer),
                Data::Float(float) => DataRef::Float(*float),
                Data::String(text) => DataRef::SharedString(text),
                Data::Bool(truth) => DataRef::Bool(*truth),
                Data::DateTime(time) => DataRef::DateTime(*time),
                Data::DateTimeIso(text) => DataRef::DateTimeIso(text.clone()),
                Data::DurationIso(text) => DataRef::DurationIso(text.clone()),
                Data::Error(error) => DataRef::Error(error.clone()),
                Data::Empty => DataRef::Empty,
            };
            self.add(place, &value, formula)?;
        }
        Ok(())
    }

    fn add(&mut self, place: Place, value: &DataRef, formula: Option<Formula>) -> io::Result<()> {
        let text = match value {
            DataRef::String(text) => Some(&**text),
            DataRef::SharedString(text) => Some(*text),
            _ => None,
        };
        if self.bounds.is_some_and(|bounds| !bounds.contains(place.0, place.1)) {
            return Ok(());
        } else if *value == DataRef::Empty || text == Some("") {
            if formula.is_some() && text.is_none() {
                self.text.fault(1, || cell_name(place));
            }
            return Ok(());
        } else if let (DataRef::Float(number), Some(_)) = (value, formula) {
            (self.formulas, self.zeros) =
                (self.formulas + 1, self.zeros + usize::from(*number == 0.0));
        }
        self.fill_labels(Some(place))?;
        // A merged number stays in its first row, or else a sum would count it again.
        if let Some((text, &end)) = text.zip(self.merged.get(&place)) {
            self.labels.insert(place.1, (text.into(), end));
        }
        self.layout.add(place, value, formula.unwrap_or(Formula::Other));
        self.last = Some(place);
        self.text.add(place, value)
    }

    /// Repeats the merged labels that lie between the last cell and the `next`, in the rows of those two.
    fn fill_labels(&mut self, next: Option<Place>) -> io::Result<()> {
        let Some(last) = self.last.filter(|_| !self.labels.is_empty()) else { return Ok(()) };
        for row in [last.0].into_iter().chain(next.map(|next| next.0).filter(|&row| row != last.0))
        {
            self.labels.retain(|_, (_, end)| row <= *end);
            for (&column, (label, _)) in &self.labels {
                if last < (row, column) && next.is_none_or(|next| (row, column) < next) {
                    self.first_filled.get_or_insert((row, column));
                    self.layout.add((row, column), &DataRef::SharedString(label), Formula::Other);
                    self.text.add((row, column), &DataRef::SharedString(label))?;
                }
            }
        }
        Ok(())
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let filled = self.first_filled.map(|place| {
            Weight::Guess.note(format!(
                "a merged label is repeated in each of its rows, the first being {}",
                cell_name(place)
            ))
        });
        let zeros = (self.formulas > 0 && self.zeros == self.formulas).then(|| {
            Weight::Doubt.note("every formula has the value 0, so they may never have been calculated; open the workbook in Excel or LibreOffice, and save it")
        });
        self.text.notes().chain(filled).chain(zeros)
    }
}
