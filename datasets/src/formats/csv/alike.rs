//! Two versions of a table, read as if they were one file. A cell that did not change is then the same
//! value in both.
//!
//! ```text
//! old  1.200  3.500          new  1.200  3.500  1.250.000        →  thousands in both
//! old  101    102            new  101    102    A7               →  text in both
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;

use super::evidence::Evidence;
use super::judge::{Findings, Judge};
use super::kind::{Choice, ColumnType};
use super::{CsvTable, typed};
use crate::notes::Note;

/// Two versions whose columns are read in the same way.
#[derive(Debug)]
pub struct Alike {
    /// In the order in which they were given.
    pub tables: [Arc<dyn TableProvider>; 2],
    /// The names of the columns that were judged anew, in lower case.
    pub columns: Vec<String>,
    /// These take the place of each version's own notes on those columns.
    pub notes: Vec<Note>,
}

impl CsvTable {
    /// How a column's values are read, whether or not a statement gets them by default.
    fn judgement(&self, at: usize) -> (ColumnType, Choice) {
        let choice = self.choices.iter().find(|choice| choice.0 == at);
        choice.map_or((self.kinds[at], Choice::Never), |&(_, kind, choice)| (kind, choice))
    }

    fn set_judgement(&mut self, at: usize, (kind, choice): (ColumnType, Choice)) {
        let (mut kinds, mut fields) = (self.kinds.to_vec(), self.schema.fields().to_vec());
        kinds[at] = if choice == Choice::ByDefault { ColumnType::Text } else { kind };
        fields[at] = Field::new(fields[at].name(), kinds[at].data_type(), true).into();
        let others = self.choices.iter().copied().filter(|other| other.0 != at);
        self.choices =
            others.chain((choice != Choice::Never).then_some((at, kind, choice))).collect();
        (self.kinds, self.schema) = (kinds.into(), Schema::new(fields).into());
    }
}

/// Any two tables. Only delimited text and sheets, read with the same options, can change.
pub fn read_alike(versions: [&Arc<dyn TableProvider>; 2]) -> Alike {
    judged_together(versions).unwrap_or_else(|| Alike {
        tables: versions.map(Arc::clone),
        columns: Vec::new(),
        notes: Vec::new(),
    })
}

fn judged_together(versions: [&Arc<dyn TableProvider>; 2]) -> Option<Alike> {
    let [new, old] = [versions[0].downcast_ref::<CsvTable>()?, versions[1].downcast_ref()?];
    let (ours, theirs) = (new.findings.as_deref()?, old.findings.as_deref()?);
    let settled = |found: &Findings| {
        (found.options.decimal_comma, found.options.order, found.options.text_columns.clone())
    };
    (settled(ours) == settled(theirs)).then_some(())?;

    let name = |table: &CsvTable, at: usize| table.schema.field(at).name().to_lowercase();
    let places = |at: usize| {
        Some([at, (0..theirs.columns.len()).find(|&other| name(old, other) == name(new, at))?])
    };
    let shared: Vec<[usize; 2]> = (0..ours.columns.len()).filter_map(places).collect();
    let merged = |&[at, other]: &[usize; 2]| {
        let mut both = Evidence::default();
        both.merge(ours.columns[at].clone(), 0, 0);
        both.merge(theirs.columns[other].clone(), 1, 0);
        both
    };
    let evidence: Vec<Evidence> = shared.iter().map(merged).collect();
    let parts = [ours, theirs].map(|found| Some(found.origin.clone()));
    let judge =
        Judge { all: &evidence, parts: &parts, delimiter: ours.delimiter, options: &ours.options };

    let mut tables = [(new, versions[0]), (old, versions[1])]
        .map(|(table, given)| CsvTable { typed: Some(typed(given)), ..table.clone() });
    let (mut columns, mut notes) = (Vec::new(), Vec::new());
    for (&[at, other], evidence) in shared.iter().zip(&evidence) {
        let (judged_alone, mut told) = ([new.judgement(at), old.judgement(other)], Vec::new());
        let (kind, mut choice) =
            judge.column(new.schema.field(at).name(), evidence, || None, &mut told);
        // Each may be right by itself, as when an export has changed its decimal mark.
        let is_respelled = kind == ColumnType::Text
            && judged_alone.iter().all(|(kind, _)| *kind != ColumnType::Text);
        if judged_alone[0] == judged_alone[1]
            || is_respelled
            || judged_alone.iter().any(|(_, choice)| *choice == Choice::Empty)
        {
            continue;
        }
        if kind != ColumnType::Text
            && judged_alone.iter().any(|(_, choice)| *choice == Choice::ByDefault)
        {
            choice = Choice::ByDefault;
        }
        tables[0].set_judgement(at, (kind, choice));
        tables[1].set_judgement(other, (kind, choice));
        columns.push(name(new, at));
        notes.extend(told);
    }
    (!columns.is_empty()).then(|| Alike {
        tables: tables.map(|table| Arc::new(table) as _),
        columns,
        notes,
    })
}
