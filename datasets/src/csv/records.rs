//! Cutting bytes into records and fields.
//!
//! The `csv` crate cannot tell whether a field was quoted, closes a quote that the file left open,
//! and copies every byte, which is too slow for reading a file twice.

use std::borrow::Cow;

/// The longest record, and so the longest field.
pub(super) const MAX_RECORD: usize = 16 << 20;
const MAX_FIELDS: usize = 16_384;

#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub delimiter: u8,
    pub quotes: bool,
    /// Whether spaces around an unquoted text are dropped.
    pub trim: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Field<'a> {
    /// Without the quotes around it, but with those within it still doubled.
    pub raw: &'a [u8],
    pub is_quoted: bool,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn text(self, trim: bool) -> Cow<'a, [u8]> {
        if !self.is_quoted {
            return if trim { self.raw.trim_ascii() } else { self.raw }.into();
        }
        if memchr::memchr(b'"', self.raw).is_none() {
            return self.raw.into();
        }
        let mut is_second = false;
        let is_kept = |&byte: &u8| {
            let is_kept = !is_second;
            is_second = byte == b'"' && is_kept;
            is_kept
        };
        self.raw.iter().copied().filter(is_kept).collect()
    }

    pub fn is_blank(self) -> bool {
        !self.is_quoted && self.raw.trim_ascii().is_empty()
    }

    pub fn lossy(self) -> String {
        String::from_utf8_lossy(&self.text(true)).trim().to_owned()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// The bytes end within the record, and the file does not.
    Cut,
    Malformed(&'static str),
}

pub(super) struct Records<'a> {
    bytes: &'a [u8],
    /// Whether the file ends with `bytes`.
    is_whole: bool,
    syntax: Syntax,
    /// Where the next record starts.
    pub at: usize,
    pub fields: Vec<Field<'a>>,
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], is_whole: bool, syntax: Syntax) -> Self {
        Self { bytes, is_whole, syntax, at: 0, fields: Vec::new() }
    }

    pub fn is_done(&self) -> bool {
        self.at == self.bytes.len()
    }

    /// Whether the record is a line with nothing but spaces.
    pub fn is_empty_line(&self) -> bool {
        matches!(self.fields[..], [only] if only.is_blank())
    }

    /// Reads the next record into `fields`. On an error `at` stays at its start.
    #[inline]
    pub fn advance(&mut self) -> Result<(), Stop> {
        let (bytes, mut at) = (self.bytes, self.at);
        self.fields.clear();
        loop {
            let (field, end) = self.field(at)?;
            self.fields.push(field);
            if self.fields.len() > MAX_FIELDS {
                return Err(Stop::Malformed("the row has more than the limit of 16384 fields"));
            }
            at = end + 1;
            match (bytes.get(end), bytes.get(at)) {
                (Some(&byte), _) if byte == self.syntax.delimiter => continue,
                (None, _) | (Some(b'\r'), None) if !self.is_whole => return Err(Stop::Cut),
                (Some(b'\r'), Some(b'\n')) => at += 1,
                (None | Some(b'\r' | b'\n'), _) => {}
                _ => {
                    return Err(Stop::Malformed(
                        "text follows a closing quote; if quotes are plain text here, set the CSV option quotes=false",
                    ));
                }
            }
            self.at = at.min(bytes.len());
            return Ok(());
        }
    }

    /// The field that starts at `start`, and the place after it.
    #[inline]
    fn field(&self, start: usize) -> Result<(Field<'a>, usize), Stop> {
        let bytes = self.bytes;
        let is_padding = |at: usize| bytes.get(at) == Some(&b' ') && self.syntax.delimiter != b' ';
        let mut open = start;
        while is_padding(open) {
            open += 1;
        }
        if bytes.get(open) != Some(&b'"') || !self.syntax.quotes {
            let end = self.end_of_plain(open);
            return Ok((Field { raw: &bytes[start..end], is_quoted: false }, end));
        }
        let mut end = open + 1;
        loop {
            let unclosed =
                if self.is_whole { Stop::Malformed("a quote is never closed") } else { Stop::Cut };
            end += memchr::memchr(b'"', &bytes[end..]).ok_or(unclosed)? + 1;
            if bytes.get(end) != Some(&b'"') {
                break;
            }
            end += 1;
        }
        let field = Field { raw: &bytes[open + 1..end - 1], is_quoted: true };
        while is_padding(end) {
            end += 1;
        }
        Ok((field, end))
    }

    /// Looks at eight bytes at a time: fields are too short for `memchr` to pay.
    #[inline]
    fn end_of_plain(&self, mut at: usize) -> usize {
        const ONES: u64 = u64::MAX / 255;
        let stops = [self.syntax.delimiter, b'\n', b'\r'];
        while let Some(&word) = self.bytes[at..].first_chunk() {
            let zeros = stops.map(|stop| u64::from_le_bytes(word) ^ (ONES * u64::from(stop)));
            let found = zeros.iter().fold(0, |found, word| found | word.wrapping_sub(ONES) & !word)
                & ONES << 7;
            if found != 0 {
                return at + found.trailing_zeros() as usize / 8;
            }
            at += 8;
        }
        at + self.bytes[at..].iter().take_while(|byte| !stops.contains(byte)).count()
    }
}
