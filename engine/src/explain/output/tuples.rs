//! The rows of the players that are listed, as JSON.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, StringArray, StructArray,
    new_null_array,
};
use datafusion::arrow::buffer::{BooleanBuffer, OffsetBuffer};
use datafusion::arrow::compute::{filter_record_batch, interleave};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Int64Type};
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::LogicalPlanBuilder;
use futures::future::try_join_all;

use crate::ErrorKind;
use crate::error::{Failure, Outcome, fail};
use crate::explain::players::{Endogenous, Numbering, Place, Player, Source};
use crate::explain::solve::Running;
use crate::runtime::Runtime;

/// For each source of the endogenous tables, the rows that were asked for.
#[derive(Default)]
pub(crate) struct Tuples(Vec<Table>);

#[derive(Default)]
struct Table {
    fields: Fields,
    /// The table's columns and the row id.
    batches: Vec<RecordBatch>,
    /// Each row's id, batch and place in it, by id.
    places: Vec<[u32; 3]>,
}

fn ids(batch: &RecordBatch) -> &[i64] {
    batch.column(batch.num_columns() - 1).as_primitive::<Int64Type>().values()
}

impl Tuples {
    pub async fn fetch(
        runtime: &Runtime,
        tables: &[Endogenous],
        numbering: &Numbering,
        players: &mut (dyn Iterator<Item = u32> + Send),
    ) -> Outcome<Self> {
        let sources: Vec<Source> = tables.iter().flat_map(Endogenous::sources).collect();
        let mut wanted: Vec<Option<BooleanBufferBuilder>> = sources.iter().map(|_| None).collect();
        for player in players {
            let Player::Row(row) = numbering.player(player) else { continue };
            for (source, id) in row.places().into_iter().flatten() {
                let rows = wanted[source].get_or_insert_with(|| BooleanBufferBuilder::new(0));
                rows.resize(numbering.row_count(source));
                rows.set_bit(id as usize - 1, true);
            }
        }
        let fetch = |(source, wanted): (_, Option<BooleanBufferBuilder>)| async move {
            match wanted {
                Some(mut rows) => Table::fetch(runtime, source, rows.finish()).await,
                None => Ok(Table::default()),
            }
        };
        let tasks: Vec<_> = sources.iter().zip(wanted).map(fetch).collect();
        Ok(Self(try_join_all(tasks).await?))
    }

    /// The columns that hold a table's row, and its place in them, if it was fetched.
    pub fn get(&self, (table, id): Place) -> Option<(&[ArrayRef], usize)> {
        let table = self.0.get(table)?;
        let (batch, row) = table.place(id)?;
        Some((&table.batches[batch].columns()[..table.fields.len()], row))
    }

    /// An object for each of `rows`.
    pub fn json(&self, rows: impl Iterator<Item = Option<Place>> + Clone) -> Outcome<ArrayRef> {
        let mut gathered = Vec::new();
        for (at, table) in self.0.iter().enumerate() {
            let all = rows.clone().take_while(|_| !table.fields.is_empty()).flatten();
            let own: Vec<u32> = all.filter(|row| row.0 == at).map(|row| row.1).collect();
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
        let (mut texts, mut lengths) = (Vec::new(), Vec::new());
        for row in rows.clone() {
            let start = texts.len();
            if let Some((table, _)) = row {
                let (encoder, next) = &mut encoders[table];
                encoder.encode(*next, &mut texts);
                *next += 1;
            }
            lengths.push(texts.len() - start);
        }
        if texts.len() > i32::MAX as usize {
            return fail(ErrorKind::Limit, "the players' rows are too long; use TUPLES false");
        }
        let (offsets, valid) = (OffsetBuffer::from_lengths(lengths), rows.map(|row| row.is_some()));
        Ok(Arc::new(StringArray::try_new(offsets, texts.into(), Some(valid.collect()))?))
    }
}

fn keep(batch: &RecordBatch, wanted: &BooleanBuffer) -> Outcome<RecordBatch> {
    let is_wanted = |&id: &i64| id as usize <= wanted.len() && wanted.value(id as usize - 1);
    let kept = filter_record_batch(
        batch,
        &BooleanArray::from(ids(batch).iter().map(is_wanted).collect::<Vec<_>>()),
    )?;
    // A view of text would keep the whole page that it was read from alive.
    let compact = |column: &ArrayRef| {
        column.as_string_view_opt().map_or(Arc::clone(column), |views| Arc::new(views.gc()))
    };
    Ok(RecordBatch::try_new(kept.schema(), kept.columns().iter().map(compact).collect())?)
}

impl Table {
    /// The rows with the columns at `kept`, and their ids.
    async fn read(
        runtime: &Runtime,
        source: &Source,
        wanted: &BooleanBuffer,
        kept: &[usize],
    ) -> Outcome<Vec<RecordBatch>> {
        let numbered = shapql_datasets::numbered_rows(&source.table, wanted.clone());
        let columns = kept.iter().copied().chain([numbered.schema().fields().len() - 1]).collect();
        let scan = LogicalPlanBuilder::scan("tuples", provider_as_source(numbered), Some(columns))?;
        let (scan, wanted) = (Running::of(runtime).narrow(scan, wanted)?.build()?, wanted.clone());
        let batches = runtime.map(&scan, move |batch| keep(&batch, &wanted)).await?;
        Ok(batches.into_iter().flatten().filter(|batch| batch.num_rows() > 0).collect())
    }

    /// A column that cannot be read is NULL, since the query did not need it.
    async fn fetch(runtime: &Runtime, source: &Source, wanted: BooleanBuffer) -> Outcome<Self> {
        let schema = source.table.schema();
        let mut kept: Vec<usize> = (0..schema.fields().len()).collect();
        let mut batches = Self::read(runtime, source, &wanted, &kept).await;
        if batches.as_ref().is_err_and(|own| {
            !matches!(own.0.kind(), ErrorKind::Limit | ErrorKind::Cancelled | ErrorKind::Cluster)
        }) {
            let mut faults = Vec::new();
            for at in std::mem::take(&mut kept) {
                match Self::read(runtime, source, &wanted, &[at]).await {
                    Ok(_) => kept.push(at),
                    Err(Failure(error)) => {
                        faults.push(format!("`{}` ({})", schema.field(at).name(), error.message()))
                    }
                }
            }
            if !kept.is_empty() && !faults.is_empty() {
                runtime.warn(format!(
                    "the tuples of `{}` have NULL for what cannot be read: {}",
                    source.name,
                    faults.join(", ")
                ));
                let padded = |batch: RecordBatch| {
                    let column = |(at, field): (usize, &FieldRef)| match kept.binary_search(&at) {
                        Ok(place) => Arc::clone(batch.column(place)),
                        Err(_) => new_null_array(field.data_type(), batch.num_rows()),
                    };
                    let columns = schema
                        .fields()
                        .iter()
                        .enumerate()
                        .map(column)
                        .chain([Arc::clone(batch.column(kept.len()))]);
                    Ok(RecordBatch::try_from_iter(columns.map(|own| ("", own)))?)
                };
                batches = Self::read(runtime, source, &wanted, &kept)
                    .await?
                    .into_iter()
                    .map(padded)
                    .collect();
            }
        }
        let batches = batches?;
        let mut places = Vec::new();
        for (at, batch) in (0..).zip(&batches) {
            places.extend(ids(batch).iter().zip(0..).map(|(&id, row)| [id as u32, at, row]));
        }
        places.sort();
        let fields = schema.fields().iter().map(|own| Field::clone(own).with_nullable(true));
        Ok(Self { fields: fields.collect(), batches, places })
    }

    fn place(&self, id: u32) -> Option<(usize, usize)> {
        let [_, batch, row] =
            self.places[self.places.binary_search_by_key(&id, |place| place[0]).ok()?];
        Some((batch as usize, row as usize))
    }

    fn gather(&self, rows: &[u32]) -> Outcome<StructArray> {
        if rows.is_empty() {
            return Ok(StructArray::new_empty_fields(0, None));
        }
        let Some(places) = rows.iter().map(|&id| self.place(id)).collect::<Option<Vec<_>>>() else {
            return fail(ErrorKind::Data, "a table changed while it was read");
        };
        let column = |at: usize| {
            interleave(
                &self.batches.iter().map(|batch| &**batch.column(at)).collect::<Vec<_>>(),
                &places,
            )
        };
        let columns = (0..self.fields.len()).map(|at| as_json(&self.fields[at], column(at)?));
        let (fields, columns): (Vec<_>, _) =
            columns.collect::<Outcome<Vec<_>>>()?.into_iter().unzip();
        Ok(StructArray::try_new_with_length(fields.into(), columns, None, rows.len())?)
    }
}

/// What JSON has no form for, such as a map with numbers as keys, becomes text.
fn as_json(field: &FieldRef, column: ArrayRef) -> Outcome<(FieldRef, ArrayRef)> {
    if make_encoder(field, &column, &EncoderOptions::default()).is_ok() {
        return Ok((Arc::clone(field), column));
    }
    let texts = ArrayFormatter::try_new(&column, &FormatOptions::new().with_null("NULL")).ok();
    let text =
        |row| texts.as_ref().filter(|_| column.is_valid(row)).map(|own| own.value(row).to_string());
    let texts: StringArray = (0..column.len()).map(text).collect();
    Ok((Field::new(field.name(), DataType::Utf8, true).into(), Arc::new(texts)))
}
