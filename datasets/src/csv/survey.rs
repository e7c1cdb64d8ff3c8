//! The first pass over delimited files: header, types, faults and chunks.

use std::fs::{File, Metadata};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use csv_core::{ReadRecordResult, ReaderBuilder};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::error::Result;

use super::kind::Kind;
use crate::file_error;

const CHUNK_ROWS: usize = 32_768;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// A file as it was when it was surveyed.
#[derive(Debug)]
pub(super) struct Surveyed {
    pub path: PathBuf,
    version: (u64, Option<SystemTime>),
}

fn version(metadata: &Metadata) -> (u64, Option<SystemTime>) {
    (metadata.len(), metadata.modified().ok())
}

impl Surveyed {
    pub fn check_unchanged(&self, file: &File) -> Result<()> {
        match file.metadata() {
            Ok(metadata) if version(&metadata) == self.version => Ok(()),
            _ => Err(file_error(&self.path, "it has changed since it was registered")),
        }
    }
}

/// Whole rows of one file.
#[derive(Debug)]
pub(super) struct Chunk {
    pub file: Arc<Surveyed>,
    pub bytes: Range<u64>,
    /// The table's rows before these.
    pub before: usize,
    pub rows: usize,
    pub is_empty_lines: bool,
}

#[derive(Default)]
pub(super) struct Survey {
    names: Vec<String>,
    kinds: Vec<Kind>,
    rows: usize,
    pub chunks: Vec<Chunk>,
}

impl Survey {
    pub fn schema(&self) -> Schema {
        let field = |(name, kind): (&String, &Kind)| Field::new(name, kind.data_type(), true);
        Schema::new(self.names.iter().zip(&self.kinds).map(field).collect::<Vec<_>>())
    }

    pub fn add(&mut self, path: &Path, delimiter: u8) -> Result<()> {
        let fail = |error: std::io::Error| file_error(path, error);
        let opened = File::open(path).map_err(fail)?;
        let version = version(&opened.metadata().map_err(fail)?);
        let file = Arc::new(Surveyed { path: path.to_owned(), version });
        let mut records = Records::new(opened, delimiter).map_err(fail)?;
        if !records.advance().map_err(fail)? {
            return Err(file_error(path, "it is empty, and a header line is needed"));
        }
        self.take_header(records.fields().map_err(fail)?.collect(), path)?;
        while records.advance().map_err(fail)? {
            if self.names.len() == 1 && records.empty_lines > 0 {
                self.extend(&file, records.bytes.start..records.bytes.start, records.empty_lines);
            }
            let (found, expected) = (records.count, self.names.len());
            if found != expected {
                let cause = format!("{found} fields, where the header has {expected}");
                return Err(fail(records.error(&cause)));
            }
            for (kind, field) in self.kinds.iter_mut().zip(records.fields().map_err(fail)?) {
                *kind = kind.widen(field);
            }
            self.extend(&file, records.bytes.clone(), 1);
        }
        if self.names.len() == 1 && records.empty_lines > 0 {
            self.extend(&file, 0..0, records.empty_lines);
        }
        Ok(())
    }

    fn take_header(&mut self, header: Vec<&str>, path: &Path) -> Result<()> {
        let name = |(at, name): (usize, &str)| match name.trim() {
            "" => format!("column_{}", at + 1),
            name => name.to_owned(),
        };
        let names: Vec<String> = header.into_iter().enumerate().map(name).collect();
        let mut seen = std::collections::HashSet::new();
        if let Some(name) = names.iter().find(|name| !seen.insert(*name)) {
            return Err(file_error(path, format!("the header has `{name}` twice")));
        }
        if self.names.is_empty() {
            self.kinds = vec![Kind::Empty; names.len()];
            self.names = names;
        } else if self.names != names {
            let (own, first) = (names.join(", "), self.names.join(", "));
            return Err(file_error(
                path,
                format!("its columns ({own}) are not the first file's ({first})"),
            ));
        }
        Ok(())
    }

    /// Adds rows. No bytes mean that they are empty lines.
    fn extend(&mut self, file: &Arc<Surveyed>, bytes: Range<u64>, rows: usize) {
        let is_empty_lines = bytes.is_empty();
        let has_room = |last: &&mut Chunk| {
            let is_alike = Arc::ptr_eq(&last.file, file) && last.is_empty_lines == is_empty_lines;
            is_alike && last.rows < CHUNK_ROWS
        };
        match self.chunks.last_mut().filter(has_room) {
            Some(last) => {
                (last.bytes.end, last.rows) = (bytes.end.max(last.bytes.end), last.rows + rows)
            }
            None => {
                let (file, before) = (Arc::clone(file), self.rows);
                self.chunks.push(Chunk { file, bytes, before, rows, is_empty_lines });
            }
        }
        self.rows += rows;
    }
}

/// A cursor over the records of a file.
struct Records {
    input: BufReader<File>,
    parser: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
    /// Where the record is in the file.
    bytes: Range<u64>,
    line: u64,
    /// The empty lines just before the record.
    empty_lines: usize,
    last_byte: u8,
}

impl Records {
    fn new(file: File, delimiter: u8) -> std::io::Result<Self> {
        let mut input = BufReader::with_capacity(1 << 18, file);
        let start = if input.fill_buf()?.starts_with(BYTE_ORDER_MARK) { 3 } else { 0 };
        input.consume(start as usize);
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        let (text, ends) = (vec![0; 1024], vec![0; 64]);
        let bytes = start..start;
        Ok(Self {
            input,
            parser,
            text,
            ends,
            count: 0,
            bytes,
            line: 1,
            empty_lines: 0,
            last_byte: 0,
        })
    }

    fn skip_empty_lines(&mut self) -> std::io::Result<()> {
        self.empty_lines = 0;
        while let Some(&byte @ (b'\r' | b'\n')) = self.input.fill_buf()?.first() {
            self.empty_lines += usize::from((self.last_byte, byte) != (b'\r', b'\n'));
            self.parser.set_line(self.parser.line() + u64::from(byte == b'\n'));
            (self.last_byte, self.bytes.end) = (byte, self.bytes.end + 1);
            self.input.consume(1);
        }
        Ok(())
    }

    /// Moves to the next record, if there is one.
    fn advance(&mut self) -> std::io::Result<bool> {
        self.skip_empty_lines()?;
        (self.bytes.start, self.line, self.count) = (self.bytes.end, self.parser.line(), 0);
        let (mut length, mut is_closed) = (0, false);
        loop {
            let input = self.input.fill_buf()?;
            // At the end of the file the parser would close an open quote, and so hide the rows
            // that it swallowed. A line end of our own shows whether one is open.
            let at_end = input.is_empty();
            if at_end && self.bytes.is_empty() {
                return Ok(false);
            } else if is_closed {
                return Err(self.error("a quote is never closed"));
            }
            let input = if at_end { b"\n" } else { input };
            let (text, ends) = (&mut self.text[length..], &mut self.ends[self.count..]);
            let (result, read, written, fields) = self.parser.read_record(input, text, ends);
            (length, self.count) = (length + written, self.count + fields);
            if at_end {
                is_closed = read > 0;
            } else if read > 0 {
                self.last_byte = input[read - 1];
                self.bytes.end += read as u64;
                self.input.consume(read);
            }
            match result {
                ReadRecordResult::Record | ReadRecordResult::End => return Ok(true),
                ReadRecordResult::OutputFull => self.text.resize(2 * self.text.len(), 0),
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                ReadRecordResult::InputEmpty => {}
            }
        }
    }

    fn fields(&self) -> std::io::Result<impl Iterator<Item = &str>> {
        let ends = &self.ends[..self.count];
        let text = str::from_utf8(&self.text[..ends.last().copied().unwrap_or(0)]).ok();
        let text = text.filter(|text| ends.iter().all(|&end| text.is_char_boundary(end)));
        let text = text.ok_or_else(|| self.error("the text is not UTF-8"))?;
        Ok(ends.iter().scan(0, move |start, &end| Some(&text[std::mem::replace(start, end)..end])))
    }

    fn error(&self, cause: &str) -> std::io::Error {
        std::io::Error::other(format!("line {}: {cause}", self.line))
    }
}
