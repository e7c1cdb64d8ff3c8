//! The first pass over a file's rows: their faults, their types, and chunks to read them in.
//!
//! Blocks are surveyed in parallel, each from the first line end within it. That line end may be
//! inside quotes. So a block counts only if it starts where the one before it ended, and is
//! surveyed again from there if not.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::CsvOptions;
use super::evidence::Evidence;
use super::layout::{Layout, TOO_LONG};
use super::records::{MAX_RECORD, Records, Stop};
use crate::files::Source;

const BLOCK: u64 = 1 << 20;
/// How far past its end a block is read at first, for the rest of its last record.
const OVERHANG: u64 = 1 << 14;

pub(super) enum Fault {
    /// The text stops being UTF-8 at this offset.
    Encoding(u64),
    Row(u64, String),
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Whole rows.
pub(super) struct Block {
    pub bytes: Range<u64>,
    pub rows: usize,
    pub columns: Vec<Evidence>,
    /// The first row whose lines would each be a row, were it not for its quotes.
    pub swallower: Option<usize>,
}

pub(super) struct Survey<'a> {
    pub source: &'a Source,
    pub layout: &'a Layout,
    pub options: &'a CsvOptions,
}

impl Survey<'_> {
    pub fn blocks(&self, threads: usize) -> Result<Vec<Block>, Fault> {
        let Layout { start, end, .. } = *self.layout;
        let header = self.source.read(start.saturating_sub(BLOCK)..start)?;
        if let Some(error) = str::from_utf8(&header).err().filter(|_| start <= BLOCK) {
            return Err(Fault::Encoding(error.valid_up_to() as u64));
        }
        let (count, next) = ((end - start).div_ceil(BLOCK), AtomicU64::new(1));
        let limit = |number: u64| end.min(start + (number + 1) * BLOCK);
        let work = || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
                .take_while(|&number| number < count);
            numbers
                .filter_map(|number| Some((number, self.guess(limit(number - 1), limit(number))?)))
                .collect::<Vec<_>>()
        };
        // A fault in the first block is reported at once, however large the file.
        let mut blocks = vec![self.block(start, limit(0), MAX_RECORD as u64)?];
        let mut guessed: std::collections::HashMap<u64, Block> = std::thread::scope(|scope| {
            let helpers: Vec<_> =
                (1..threads.min(count as usize)).map(|_| scope.spawn(work)).collect();
            work()
                .into_iter()
                .chain(helpers.into_iter().flat_map(|helper| helper.join().unwrap_or_default()))
                .collect()
        });
        for number in 1..count {
            let from = blocks[blocks.len() - 1].bytes.end;
            blocks.push(match guessed.remove(&number).filter(|block| block.bytes.start == from) {
                Some(block) => block,
                None => self.block(from, limit(number), MAX_RECORD as u64)?,
            });
        }
        Ok(blocks)
    }

    fn guess(&self, from: u64, limit: u64) -> Option<Block> {
        let bytes = self.source.read(from - 1..from + OVERHANG).ok()?;
        let end = memchr::memchr2(b'\r', b'\n', &bytes)?;
        self.block(
            from + (end + usize::from(bytes[end..].starts_with(b"\r\n"))) as u64,
            limit,
            OVERHANG,
        )
        .ok()
    }

    /// The records that start from `start` and before `limit`, the last within `reach` of that.
    fn block(&self, start: u64, limit: u64, reach: u64) -> Result<Block, Fault> {
        let Layout { syntax, ref names, end, .. } = *self.layout;
        let mut block = Block {
            bytes: start..start,
            rows: 0,
            columns: vec![Evidence::default(); names.len()],
            swallower: None,
        };
        let mut until = limit + OVERHANG;
        while block.bytes.end < limit {
            let from = block.bytes.end;
            let bytes = self.source.read(from..end.min(until))?;
            let mut records = Records::new(&bytes, until >= end, syntax);
            while from + (records.at as u64) < limit {
                let at = from + records.at as u64;
                match records.advance() {
                    Ok(()) if records.fields.len() == names.len() => block.rows += 1,
                    Ok(()) if records.is_empty_line() => continue,
                    Ok(()) => {
                        let (found, expected) = (records.fields.len(), names.len());
                        return Err(Fault::Row(
                            at,
                            format!("{found} fields, where the header has {expected}"),
                        ));
                    }
                    Err(Stop::Malformed(cause)) => return Err(Fault::Row(at, cause.into())),
                    Err(Stop::Cut) if until >= at + reach => {
                        return Err(Fault::Row(at, TOO_LONG.into()));
                    }
                    Err(Stop::Cut) => {
                        until = at + reach;
                        break;
                    }
                }
                if records.has_breaks && block.swallower.is_none() && names.len() > 1 {
                    let mut lines = bytes[(at - from) as usize..records.at]
                        .split_inclusive(|&byte| byte == b'\n');
                    let is_row = |line: &[u8]| {
                        memchr::memchr_iter(syntax.delimiter, line).count() + 1 == names.len()
                    };
                    block.swallower = lines.all(is_row).then_some(block.rows);
                }
                for (column, field) in block.columns.iter_mut().zip(&records.fields) {
                    let rest = &bytes[field.raw.as_ptr().addr() - bytes.as_ptr().addr()..];
                    column.add(*field, rest, block.rows, self.options.nulls.as_deref());
                }
            }
            str::from_utf8(&bytes[..records.at])
                .map_err(|error| Fault::Encoding(from + error.valid_up_to() as u64))?;
            block.bytes.end = from + records.at as u64;
        }
        Ok(block)
    }
}
