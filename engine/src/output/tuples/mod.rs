//! The rows of the players that are listed, as JSON.
//!
//! The result lists rows in another order than their tables have, and may be far larger than memory. So it
//! is cut into sections. Each table is `read` once, and each row that is wanted goes, as a `record`, to the
//! sections that list it. Those wait in a spill store until their turn comes.

mod json;
mod read;
mod record;

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanBufferBuilder, RecordBatch, StringArray, UInt32Array,
};
use datafusion::arrow::buffer::{BooleanBuffer, OffsetBuffer};
use datafusion::arrow::compute::take_record_batch;
use rayon::prelude::*;
use record::{Keys, Records};
use rustc_hash::{FxHashMap, FxHashSet};

use super::pages::{PAGE_ROWS, Pages};
use crate::ErrorKind;
use crate::columns::compact;
use crate::error::{Outcome, fail};
use crate::players::{Endogenous, Place, Source};
use crate::runtime::{Reservation, Runtime, SpillStore, SpilledBytes};
use crate::solve::Explained;

const WHAT: &str = "the players' rows, which TUPLES false leaves out";
/// With more, a batch of a table would be cut into crumbs.
const MAX_SECTIONS: usize = 128;

pub(super) struct Tuples {
    pages_in_section: usize,
    store: Arc<SpillStore>,
    /// Those of each source of the endogenous tables.
    keys: Arc<[Keys]>,
    /// Each section's records, in pieces of one source.
    sections: Vec<Vec<(usize, SpilledBytes)>>,
    /// It lends reservations to the sections.
    reservation: Reservation,
}

/// The rows of a report's players, each as a batch and a place in it.
pub(super) type Leading = FxHashMap<Place, (Arc<RecordBatch>, usize)>;

/// For each source and each section, the ids that are listed there, in ascending order.
fn listed(
    explained: &Arc<Explained>,
    pages: usize,
    pages_in_section: usize,
    reservation: &Reservation,
) -> Outcome<Vec<Vec<Vec<u32>>>> {
    let mut all =
        vec![vec![Vec::new(); pages.div_ceil(pages_in_section)]; 2 * explained.tables.len()];
    for (at, page) in Pages::new(explained).take(pages).enumerate() {
        for slice in page? {
            reservation.grow(size_of_val(slice.players()))?;
            let rows = slice.players().iter().filter_map(|&player| explained.numbering.row(player));
            rows.for_each(|row| {
                row.places()
                    .into_iter()
                    .flatten()
                    .for_each(|(source, id)| all[source][at / pages_in_section].push(id))
            });
        }
    }
    all.par_iter_mut().flatten().for_each(|ids: &mut Vec<u32>| {
        ids.sort_unstable();
        ids.dedup();
        ids.shrink_to_fit();
    });
    Ok(all)
}

/// The records of a batch's rows, for each section that lists some.
fn deal(
    batch: &RecordBatch,
    ids: &[u32],
    sections: &[Vec<u32>],
    store: &SpillStore,
) -> Outcome<Vec<(usize, SpilledBytes)>> {
    if sections.is_empty() {
        return Ok(Vec::new());
    }
    let (records, mut dealt, mut piece) = (Records::new(batch, ids)?, Vec::new(), Vec::new());
    let mut rows: Vec<(u32, u32)> = ids.iter().copied().zip(0..).collect();
    rows.sort_unstable();
    for (at, listed) in sections.iter().enumerate() {
        let (first, last) = (rows[0].0, rows[rows.len() - 1].0);
        for &id in
            listed[listed.partition_point(|&id| id < first)..].iter().take_while(|&&id| id <= last)
        {
            // Where all rows are listed, the id tells the place.
            let guess = rows.get((id - first) as usize).filter(|row| row.0 == id);
            let row =
                guess.or_else(|| Some(&rows[rows.binary_search_by_key(&id, |row| row.0).ok()?]));
            row.iter().for_each(|row| piece.extend_from_slice(records.get(row.1 as usize)));
        }
        if !piece.is_empty() {
            dealt.push((at, store.put(&piece)?));
            piece.clear();
        }
    }
    Ok(dealt)
}

/// A bit for each of so many rows, which is set for `ids`, if there are any.
fn bits(mut ids: impl Iterator<Item = u32>, rows: usize) -> Option<BooleanBuffer> {
    let (first, mut bits) = (ids.next()?, BooleanBufferBuilder::new(rows));
    bits.resize(rows);
    ids.chain([first]).for_each(|id| bits.set_bit(id as usize - 1, true));
    Some(bits.finish())
}

/// Those rows of a source's batch that are at `leading`.
fn leaders(
    batch: &RecordBatch,
    source: usize,
    ids: &[u32],
    leading: &FxHashSet<Place>,
) -> Outcome<Leading> {
    let all = (0..).zip(ids.iter().map(|&id| (source, id))).take_while(|_| !leading.is_empty());
    let (rows, places): (Vec<u32>, Vec<Place>) = all.filter(|row| leading.contains(&row.1)).unzip();
    if rows.is_empty() {
        return Ok(Leading::default());
    }
    let kept = Arc::new(compact(&take_record_batch(batch, &UInt32Array::from(rows))?)?);
    Ok(places.into_iter().zip(0..).map(|(place, row)| (place, (Arc::clone(&kept), row))).collect())
}

impl Tuples {
    /// The rows of the first `pages`, and those at `leading`.
    pub async fn fetch(
        runtime: &Runtime,
        explained: &Arc<Explained>,
        pages: usize,
        leading: FxHashSet<Place>,
    ) -> Outcome<(Self, Leading)> {
        let (pages_in_section, reservation) =
            (pages.div_ceil(MAX_SECTIONS).max(1), runtime.reserve(WHAT));
        let (shared, shared_reservation) = (Arc::clone(explained), reservation.clone());
        let listed = runtime
            .compute(move || listed(&shared, pages, pages_in_section, &shared_reservation))
            .await?;
        let sources: Vec<Source> = explained.tables.iter().flat_map(Endogenous::sources).collect();
        let (store, leading, mut rows) = (
            Arc::new(SpillStore::new(&runtime.state, WHAT)),
            Arc::new(leading),
            Leading::default(),
        );
        let mut sections: Vec<Vec<_>> =
            (0..pages.div_ceil(pages_in_section)).map(|_| Vec::new()).collect();
        for (at, (source, listed)) in sources.iter().zip(listed).enumerate() {
            let first = leading.iter().filter(|place| place.0 == at).map(|place| place.1);
            let Some(wanted) = bits(
                listed.iter().flatten().copied().chain(first),
                explained.numbering.row_count(at),
            ) else {
                continue;
            };
            let (store, leading) = (Arc::clone(&store), Arc::clone(&leading));
            let each = move |batch: &RecordBatch, ids: &[u32]| {
                Ok((deal(batch, ids, &listed, &store)?, leaders(batch, at, ids, &leading)?))
            };
            for (pieces, leaders) in read::rows(runtime, source, wanted, Arc::new(each)).await? {
                pieces.into_iter().for_each(|(section, piece)| sections[section].push((at, piece)));
                rows.extend(leaders);
            }
        }
        reservation.free();
        let keys = sources.iter().map(|source| Keys::new(source.table.schema().fields())).collect();
        Ok((Self { pages_in_section, store, keys, sections, reservation }, rows))
    }

    pub fn starts_section(&self, page: usize) -> bool {
        page.is_multiple_of(self.pages_in_section)
    }

    /// The one that has a page.
    pub fn section(&self, page: usize) -> Outcome<Section> {
        let (pieces, reservation) =
            (&self.sections[page / self.pages_in_section], self.reservation.another());
        let length = pieces.iter().map(|piece| piece.1.len()).sum();
        reservation.grow(length)?;
        let (mut bytes, mut starts) = (Vec::with_capacity(length), FxHashMap::default());
        starts.reserve(self.pages_in_section * PAGE_ROWS);
        for (source, piece) in pieces {
            let first = bytes.len();
            self.store.append(piece, &mut bytes)?;
            starts.extend(
                record::starts(&bytes, first).map(|(id, start)| ((*source as u32, id), start)),
            );
        }
        Ok(Section { keys: Arc::clone(&self.keys), bytes, starts, _held: reservation })
    }
}

/// The records that some pages list.
pub(super) struct Section {
    keys: Arc<[Keys]>,
    bytes: Vec<u8>,
    starts: FxHashMap<(u32, u32), usize>,
    _held: Reservation,
}

impl Section {
    /// An object for each of `rows`.
    pub fn json(&self, rows: impl Iterator<Item = Option<Place>>) -> Outcome<ArrayRef> {
        let (mut records, mut most) = (Vec::with_capacity(PAGE_ROWS), 0);
        for row in rows {
            let start =
                row.map(|(source, id)| (&self.keys[source], self.starts.get(&(source as u32, id))));
            records.push(match start {
                Some((_, None)) => {
                    return fail(ErrorKind::Data, "a table changed while it was read");
                }
                Some((keys, Some(&start))) => Some((keys, &self.bytes[start..])),
                None => None,
            });
        }
        records
            .iter()
            .flatten()
            .for_each(|(keys, record)| most += keys.len() + record::values(record).len());
        if most > i32::MAX as usize {
            return fail(ErrorKind::Limit, "the players' rows are too long; use TUPLES false");
        }
        let (mut texts, mut offsets, mut end) = (vec![0; most], vec![0], 0);
        for record in &records {
            end = record.map_or(end, |(keys, record)| keys.write(record, &mut texts, end));
            offsets.push(end as i32);
        }
        texts.truncate(end);
        let valid = records.iter().map(Option::is_some).collect();
        Ok(Arc::new(StringArray::try_new(
            OffsetBuffer::new(offsets.into()),
            texts.into(),
            Some(valid),
        )?))
    }
}
