//! A row as JSON without its keys, which are most of the text.
//!
//! A record is the row's id, the length of the rest, and each value after its own length. That takes one
//! byte, or [`LONG`] and four more.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Fields;
use datafusion::arrow::json::writer::make_encoder;

use super::json;
use crate::ErrorKind;
use crate::error::{Outcome, fail};

const LONG: u8 = u8::MAX;

fn number(bytes: &[u8]) -> u32 {
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

/// Those of a batch.
pub(super) struct Records {
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl Records {
    pub fn new(batch: &RecordBatch, ids: &[u32]) -> Outcome<Self> {
        let (columns, options) =
            (batch.schema_ref().fields().iter().zip(batch.columns()), json::options());
        let columns: Vec<_> =
            columns.map(|(field, column)| json::encodable(field, column)).collect();
        let encoders = columns.iter().map(|(field, column)| make_encoder(field, column, &options));
        let mut encoders: Vec<_> = encoders.collect::<Result<_, _>>()?;
        let (mut bytes, mut starts) =
            (Vec::with_capacity(ids.len() * (8 + 12 * columns.len())), vec![0]);
        for (row, id) in ids.iter().enumerate() {
            bytes.extend(id.to_le_bytes().into_iter().chain([0; 4]));
            let first = bytes.len();
            for encoder in &mut encoders {
                bytes.push(LONG);
                let start = bytes.len();
                if encoder.is_null(row) {
                    bytes.extend_from_slice(b"null")
                } else {
                    encoder.encode(row, &mut bytes)
                }
                match bytes.len() - start {
                    length if length < usize::from(LONG) => bytes[start - 1] = length as u8,
                    length => drop(bytes.splice(start..start, (length as u32).to_le_bytes())),
                }
            }
            let Ok(length) = i32::try_from(bytes.len() - first) else {
                return fail(ErrorKind::Limit, "a player's row is too long; use TUPLES false");
            };
            bytes[first - 4..first].copy_from_slice(&length.to_le_bytes());
            starts.push(bytes.len());
        }
        Ok(Self { bytes, starts })
    }

    pub fn get(&self, row: usize) -> &[u8] {
        &self.bytes[self.starts[row]..self.starts[row + 1]]
    }
}

/// The id and the start of each record from `next` on.
pub(super) fn starts(bytes: &[u8], mut next: usize) -> impl Iterator<Item = (u32, usize)> {
    std::iter::from_fn(move || {
        let (start, record) = (next, bytes.get(next..).filter(|rest| !rest.is_empty())?);
        next += 8 + values(record).len();
        Some((number(record), start))
    })
}

/// Of the record that some bytes begin with.
pub(super) fn values(record: &[u8]) -> &[u8] {
    &record[8..][..number(&record[4..]) as usize]
}

/// Short texts are copied as so many bytes, which needs no call.
const SPARE: usize = 32;

/// Copies the first `length` bytes of `from` to a place, and gives the next one. It may spoil some after that.
#[inline]
fn copy(from: &[u8], length: usize, to: &mut [u8], at: usize) -> usize {
    match (from.first_chunk::<SPARE>(), to[at..].first_chunk_mut::<SPARE>()) {
        (Some(from), Some(to)) if length <= SPARE => *to = *from,
        _ => to[at..at + length].copy_from_slice(&from[..length]),
    }
    at + length
}

/// What stands before each value of a table's objects.
pub(super) struct Keys {
    text: Vec<u8>,
    lengths: Vec<usize>,
}

impl Keys {
    pub fn new(fields: &Fields) -> Self {
        let key = |at: usize| {
            format!("{}{}:", if at > 0 { "," } else { "" }, serde_json::json!(fields[at].name()))
        };
        let keys: Vec<String> = (0..fields.len()).map(key).collect();
        Self {
            text: [keys.concat().as_bytes(), &[0; SPARE]].concat(),
            lengths: keys.iter().map(String::len).collect(),
        }
    }

    /// What they add to a record, at most.
    pub fn len(&self) -> usize {
        self.text.len() - SPARE + "{}".len()
    }

    /// Writes the record that some bytes begin with at a place, and gives the next one.
    pub fn write(&self, record: &[u8], text: &mut [u8], mut at: usize) -> usize {
        let (mut keys, mut values) = (&self.text[..], &record[8..]);
        at = copy(b"{", 1, text, at);
        for &key in &self.lengths {
            let (length, rest) = match values[0] {
                LONG => (number(&values[1..]) as usize, &values[5..]),
                short => (usize::from(short), &values[1..]),
            };
            at = copy(keys, key, text, at);
            at = copy(rest, length, text, at);
            (keys, values) = (&keys[key..], &rest[length..]);
        }
        copy(b"}", 1, text, at)
    }
}
