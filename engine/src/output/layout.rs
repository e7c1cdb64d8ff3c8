//! The columns of an explanation's result.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use shapql_planner::Plan;
use shapql_sql::{Explain, Kind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Column {
    Answer(usize),
    /// Under `OVER`, the earlier period, or the answer's own.
    Period(usize),
    /// The worth before a change, or after.
    End(usize),
    TableName,
    /// With 1, of the row that leaves.
    RowId(usize),
    Dimension,
    Player,
    Place,
    Value,
    RateEffect,
    SizeEffect,
    Excess,
    Fraction,
    Error,
    Method,
    Rows,
    Alone,
    Influence,
    OldRows,
    OldAlone,
    Tuple(usize),
    Change,
    /// What an edit brings, or with 0 what it takes away.
    Sql(usize),
    /// One of the texts of a lineage.
    Text(usize),
    Provenance(usize),
    Returned,
    /// The probability, or the expected value.
    Mean(usize),
    MeanFraction(usize),
    MeanError,
    /// The row that a filter stops.
    Stopped,
}

#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub schema: SchemaRef,
    pub(super) columns: Vec<Column>,
}

impl Layout {
    /// `provenance` has the types of a semiring's columns, and `period` is that of the periods of `OVER`.
    pub fn new(
        plan: &Plan,
        explain: &Explain,
        provenance: &[DataType],
        period: Option<DataType>,
    ) -> Self {
        use DataType::{Boolean, Float64, Int64, Utf8};
        let (has_rows, is_value) = (explain.missing.is_none(), plan.value.is_some());
        let answer = if has_rows { &plan.columns[..] } else { &[] };
        let (tables, is_change) = (explain.players.listed(), explain.is_change());
        let has_dimensions = tables.iter().any(|table| !table.each.is_empty());
        let has_groups = tables.iter().any(|table| table.is_grouped())
            || !explain.factors.is_empty()
            || explain.previously;
        let (has_periods, period) = (period.is_some(), period.unwrap_or(DataType::Null));
        let mut columns = match explain.kind {
            Kind::Probability => vec![
                (has_dimensions, "dimension", Utf8, Column::Dimension),
                (true, "probability", Float64, Column::Mean(0)),
                (is_value, "expected", Float64, Column::Mean(1)),
                (explain.exact, "fraction", Utf8, Column::MeanFraction(0)),
                (explain.exact && is_value, "expected_fraction", Utf8, Column::MeanFraction(1)),
                (true, "error", Float64, Column::MeanError),
                (true, "method", Utf8, Column::Method),
            ],
            Kind::Lineage => vec![
                (has_dimensions, "dimension", Utf8, Column::Dimension),
                (provenance.is_empty(), "lineage", Utf8, Column::Text(0)),
                (explain.models, "players", Utf8, Column::Text(1)),
                (explain.models, "models", Utf8, Column::Text(2)),
                (explain.models, "models_by_size", Utf8, Column::Text(3)),
            ],
            kind => vec![
                (has_periods, "old_period", period.clone(), Column::Period(0)),
                (has_periods, "period", period, Column::Period(1)),
                (is_change, "before", Float64, Column::End(0)),
                (is_change, "after", Float64, Column::End(1)),
                (has_rows, "table_name", Utf8, Column::TableName),
                (has_rows, "row_id", Int64, Column::RowId(0)),
                (has_dimensions, "dimension", Utf8, Column::Dimension),
                (has_groups || !has_rows, "player", Utf8, Column::Player),
                (explain.has_segments(), "place", Int64, Column::Place),
                (
                    true,
                    match kind {
                        Kind::Shapley => "shapley",
                        Kind::Banzhaf => "banzhaf",
                        _ => "influence",
                    },
                    Float64,
                    Column::Value,
                ),
                (explain.exact, "fraction", Utf8, Column::Fraction),
                (true, "error", Float64, Column::Error),
                (true, "method", Utf8, Column::Method),
                (explain.balanced, "rate_effect", Float64, Column::RateEffect),
                (explain.balanced, "size_effect", Float64, Column::SizeEffect),
                (explain.has_segments(), "excess", Float64, Column::Excess),
                (explain.details && is_change, "old_rows", Int64, Column::OldRows),
                (explain.details, "rows", Int64, Column::Rows),
                (explain.details && is_change, "old_alone", Float64, Column::OldAlone),
                (explain.details, "alone", Float64, Column::Alone),
                (
                    explain.details && kind != Kind::Influence && !is_change,
                    "influence",
                    Float64,
                    Column::Influence,
                ),
                (
                    explain.tuples,
                    "tuple",
                    Utf8,
                    if has_rows { Column::Tuple(0) } else { Column::Stopped },
                ),
                (is_change, "change", Utf8, Column::Change),
                (is_change, "old_row_id", Int64, Column::RowId(1)),
                (is_change && explain.tuples, "old_tuple", Utf8, Column::Tuple(1)),
                (explain.previously, "old_sql", Utf8, Column::Sql(0)),
                (explain.previously, "sql", Utf8, Column::Sql(1)),
            ],
        };
        columns.insert(0, (explain.possible, "returned", Boolean, Column::Returned));
        let named = ["provenance", "witness"].into_iter().zip(provenance).enumerate();
        columns.extend(named.map(|(at, (name, data_type))| {
            (true, name, data_type.clone(), Column::Provenance(at))
        }));
        columns.retain(|column| column.0);
        let mut fields: Vec<Field> = Vec::new();
        for field in answer {
            let mut name = field.name().clone();
            if columns.iter().any(|column| column.1.eq_ignore_ascii_case(&name)) {
                name.insert_str(0, "answer_");
                while answer.iter().any(|other| *other.name() == name) {
                    name.insert_str(0, "answer_");
                }
            }
            fields.push(Field::clone(field).with_name(name));
        }
        fields.extend(
            columns
                .iter()
                .map(|(_, name, data_type, _)| Field::new(*name, data_type.clone(), true)),
        );
        let columns =
            (0..answer.len()).map(Column::Answer).chain(columns.iter().map(|column| column.3));
        Self { schema: Arc::new(Schema::new(fields)), columns: columns.collect() }
    }

    pub fn project(&self, kept: &[usize]) -> datafusion::error::Result<Self> {
        Ok(Self {
            schema: Arc::new(self.schema.project(kept)?),
            columns: kept.iter().map(|&at| self.columns[at]).collect(),
        })
    }
}
