//! The strings of another format, judged as the cells of a CSV file are.

use datafusion::common::ScalarValue;

use super::evidence::Evidence;
use super::judge::Judge;
use super::kind::{Choice, ColumnType};
use super::records::Field;
use super::{CsvOptions, Reading};

/// What the strings of one column have shown.
#[derive(Default)]
pub(crate) struct Texts(Evidence);

impl Texts {
    pub fn add(&mut self, text: &str, row: usize) {
        self.0.add(Field { raw: text.as_bytes(), is_quoted: true }, text.as_bytes(), row, None);
    }

    /// For each column, how its strings are read where a statement computes with them, if they all are
    /// numbers or times. The flag says whether a column also has numbers, which are written with a point.
    pub fn readings<'a>(
        columns: impl Iterator<Item = (&'a str, &'a Self, bool)> + Clone,
        options: &CsvOptions,
    ) -> Vec<(String, Reading)> {
        let all: Vec<Evidence> = columns.clone().map(|(_, texts, _)| texts.0.clone()).collect();
        let judge = Judge { all: &all, parts: &[None], delimiter: b',', options };
        let reading = |(name, Self(evidence), has_numbers): (&str, &Self, bool)| {
            let first = evidence.first.as_ref().filter(|_| evidence.values > 0)?;
            let (kind, _) = judge.column(name, evidence, || None, &mut Vec::new());
            let has_point = matches!(
                kind,
                ColumnType::Integer(false)
                    | ColumnType::Double(false)
                    | ColumnType::Decimal(false, _)
            );
            (!matches!(kind, ColumnType::Text | ColumnType::Boolean)
                && (has_point || !has_numbers))
                .then_some(())?;
            let kind = if has_numbers { ColumnType::Double(false) } else { kind };
            let is_cast =
                !has_point && ScalarValue::from(&*first.text).cast_to(&kind.data_type()).is_ok();
            Some((
                name.to_owned(),
                Reading { works_as_text: is_cast, ..Reading::new(kind, Choice::ByDefault) },
            ))
        };
        columns.filter_map(reading).collect()
    }
}
