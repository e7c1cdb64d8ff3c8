//! The rows of the players that are listed, as JSON.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, StringBuilder, StructArray,
};
use datafusion::arrow::compute::{filter_record_batch, interleave};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Int64Type};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlanBuilder;

use crate::error::Outcome;
use crate::players::{Numbering, Player};
use crate::runtime::Runtime;

/// For each endogenous table, the rows that were asked for.
#[derive(Default)]
pub(crate) struct Tuples(Vec<Table>);

#[derive(Default)]
struct Table {
    fields: Fields,
    /// The table's columns and the row id. Each batch is a run of the table, and they are in order.
    batches: Vec<RecordBatch>,
    /// The first row id of each batch.
    firsts: Vec<i64>,
}

fn ids(batch: &RecordBatch) -> &[i64] {
    batch.column(batch.num_columns() - 1).as_primitive::<Int64Type>().values()
}

impl Tuples {
    pub async fn fetch(
        runtime: &Runtime,
        numbering: &Numbering,
        players: &mut (dyn Iterator<Item = u32> + Send),
    ) -> Outcome<Self> {
        let mut wanted: Vec<Option<BooleanBufferBuilder>> =
            numbering.tables.iter().map(|_| None).collect();
        for player in players {
            if let Player::Row(table, row) = numbering.player(player) {
                let rows = wanted[table].get_or_insert_with(|| BooleanBufferBuilder::new(0));
                rows.resize(numbering.row_count(table) + 1);
                rows.set_bit(row as usize, true);
            }
        }
        let mut tables = Vec::new();
        for (source, wanted) in numbering.tables.iter().zip(wanted) {
            let Some(wanted) = wanted.map(|mut rows| rows.finish()) else {
                tables.push(Table::default());
                continue;
            };
            let numbered = provider_as_source(shapql_datasets::numbered(&source.table));
            let keep = move |batch: RecordBatch| {
                let is_wanted =
                    |&id: &i64| (id as usize) < wanted.len() && wanted.value(id as usize);
                let mask =
                    BooleanArray::from(ids(&batch).iter().map(is_wanted).collect::<Vec<_>>());
                runs(&filter_record_batch(&batch, &mask)?, ids(&batch))
            };
            let batches = runtime
                .map(&LogicalPlanBuilder::scan("tuples", numbered, None)?.build()?, keep)
                .await?;
            let mut batches: Vec<RecordBatch> = batches.into_iter().flatten().flatten().collect();
            batches.sort_unstable_by_key(|batch| ids(batch)[0]);
            let firsts = batches.iter().map(|batch| ids(batch)[0]).collect();
            tables.push(Table { fields: source.table.schema().fields().clone(), batches, firsts });
        }
        Ok(Self(tables))
    }

    /// An object for each of `rows`, which are tables with row ids.
    pub fn json(
        &self,
        rows: impl Iterator<Item = Option<(usize, u32)>> + Clone,
    ) -> Outcome<ArrayRef> {
        let mut gathered = Vec::new();
        for (at, table) in self.0.iter().enumerate() {
            let own: Vec<i64> =
                rows.clone().flatten().filter(|row| row.0 == at).map(|row| row.1.into()).collect();
            let structs = table.gather(&own)?;
            gathered.push((
                Arc::new(Field::new("", DataType::Struct(structs.fields().clone()), false)),
                structs,
            ));
        }
        let options = EncoderOptions::default().with_explicit_nulls(true);
        let encoders = gathered
            .iter()
            .map(|(field, structs)| Ok((make_encoder(field, structs, &options)?, 0)));
        let mut encoders = encoders.collect::<Outcome<Vec<_>>>()?;
        let (mut texts, mut text) = (StringBuilder::new(), Vec::new());
        for row in rows {
            texts.append_option(row.map(|(table, _)| {
                let (encoder, next) = &mut encoders[table];
                text.clear();
                encoder.encode(*next, &mut text);
                *next += 1;
                String::from_utf8_lossy(&text)
            }));
        }
        Ok(Arc::new(texts.finish()))
    }
}

/// `kept` in pieces that no row of another batch falls within, given the ids that it came with.
fn runs(kept: &RecordBatch, all: &[i64]) -> Outcome<Vec<RecordBatch>> {
    // A view of text would keep the whole page that it was read from alive.
    let compact = |column: &ArrayRef| match column.as_string_view_opt() {
        Some(views) if 2 * kept.num_rows() < all.len() => Arc::new(views.gc()),
        _ => Arc::clone(column),
    };
    let kept = RecordBatch::try_new(kept.schema(), kept.columns().iter().map(compact).collect())?;
    let (mut pieces, mut start) = (Vec::new(), 0);
    for run in all.chunk_by(|a, b| a + 1 == *b) {
        let length = ids(&kept)[start..]
            .iter()
            .take_while(|id| (run[0]..=run[run.len() - 1]).contains(id))
            .count();
        pieces.extend((length > 0).then(|| kept.slice(start, length)));
        start += length;
    }
    Ok(pieces)
}

impl Table {
    fn gather(&self, rows: &[i64]) -> Outcome<StructArray> {
        if rows.is_empty() {
            return Ok(StructArray::new_empty_fields(0, None));
        }
        let place = |&row: &i64| {
            let batch = self.firsts.partition_point(|&first| first <= row).checked_sub(1)?;
            Some((batch, ids(&self.batches[batch]).binary_search(&row).ok()?))
        };
        let Some(places) = rows.iter().map(place).collect::<Option<Vec<_>>>() else {
            return crate::error::fail(crate::ErrorKind::Data, "a table changed while it was read");
        };
        let column = |at: usize| {
            interleave(
                &self.batches.iter().map(|batch| &**batch.column(at)).collect::<Vec<_>>(),
                &places,
            )
        };
        let columns = (0..self.fields.len()).map(column).collect::<Result<_, _>>()?;
        Ok(StructArray::try_new_with_length(self.fields.clone(), columns, None, rows.len())?)
    }
}
