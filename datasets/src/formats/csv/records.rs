//! Cutting bytes into records and fields.
//!
//! The `csv` crate cannot tell whether a field was quoted, closes a quote that the file left open,
//! and copies every byte, which is too slow for reading a file twice.

use std::borrow::Cow;

/// The longest record, and so the longest field.
pub(super) const MAX_RECORD: usize = 16 << 20;
const MAX_FIELDS: usize = 16_384;

#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Syntax {
    pub delimiter: u8,
    pub quotes: bool,
    /// Whether a quote or a backslash within quotes has a backslash before it.
    pub backslashes: bool,
    /// Whether spaces around an unquoted text are dropped.
    pub trim: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Field<'a> {
    /// Without the quotes around it, but with those within it still escaped.
    pub raw: &'a [u8],
    pub is_quoted: bool,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn text(self, syntax: Syntax) -> Cow<'a, [u8]> {
        if !self.is_quoted {
            return if syntax.trim { self.raw.trim_ascii() } else { self.raw }.into();
        }
        let escape = if syntax.backslashes { b'\\' } else { b'"' };
        if memchr::memchr2(b'"', escape, self.raw).is_none() {
            return self.raw.into();
        }
        let (mut text, mut rest) = (Vec::new(), self.raw);
        while let [first, after @ ..] = rest {
            let is_escape = [b'"', escape].contains(first)
                && after.first().is_some_and(|next| [b'"', escape].contains(next));
            text.push(rest[usize::from(is_escape)]);
            rest = &after[usize::from(is_escape)..];
        }
        text.into()
    }

    pub fn is_blank(self) -> bool {
        !self.is_quoted && self.raw.trim_ascii().is_empty()
    }

    pub fn lossy(self, syntax: Syntax) -> String {
        String::from_utf8_lossy(&self.text(syntax)).trim().to_owned()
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
    /// Whether one of them has a line end.
    pub has_breaks: bool,
    /// The start of a window of 64 bytes, and a bit for each delimiter, line end or quote in it
    /// that has not been passed.
    window: (usize, u64),
}

impl<'a> Records<'a> {
    pub fn new(bytes: &'a [u8], is_whole: bool, syntax: Syntax) -> Self {
        let window = (0, marks(bytes, syntax.delimiter));
        Self { bytes, is_whole, syntax, at: 0, fields: Vec::new(), has_breaks: false, window }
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
        let (bytes, delimiter, mut at) = (self.bytes, self.syntax.delimiter, self.at);
        let (mut base, mut bits) = self.window;
        self.fields.clear();
        self.has_breaks = false;
        loop {
            while bits == 0 && base + 64 < bytes.len() {
                base += 64;
                bits = marks(&bytes[base..], delimiter);
            }
            let mut end = bytes.len().min(base + bits.trailing_zeros() as usize);
            bits &= bits.wrapping_sub(1);
            let mark = bytes.get(end).copied();
            if mark == Some(b'"') {
                let field;
                (field, end) = self.field(at)?;
                self.fields.push(field);
                base = bytes.len().min(end + 1);
                bits = marks(&bytes[base..], delimiter);
            } else {
                self.fields.push(Field { raw: &bytes[at..end], is_quoted: false });
            }
            if self.fields.len() > MAX_FIELDS {
                return Err(Stop::Malformed("the row has more than the limit of 16384 fields"));
            }
            at = end + 1;
            if bytes.get(end) == Some(&delimiter) {
                continue;
            }
            match (bytes.get(end), bytes.get(at)) {
                (None, _) | (Some(b'\r'), None) if !self.is_whole => return Err(Stop::Cut),
                (Some(b'\r'), Some(b'\n')) => {
                    at += 1;
                    (base, bits) = (at, marks(&bytes[at..], delimiter));
                }
                (None | Some(b'\r' | b'\n'), _) => {}
                _ => {
                    return Err(Stop::Malformed(
                        "text follows a closing quote; if quotes are plain text here, set the CSV option quotes=false",
                    ));
                }
            }
            (self.at, self.window) = (at.min(bytes.len()), (base, bits));
            return Ok(());
        }
    }

    /// The field that starts at `start` and has a quote, and the place after it.
    fn field(&mut self, start: usize) -> Result<(Field<'a>, usize), Stop> {
        let (bytes, delimiter) = (self.bytes, self.syntax.delimiter);
        let is_padding = |at: usize| bytes.get(at) == Some(&b' ') && delimiter != b' ';
        let mut open = start;
        while is_padding(open) {
            open += 1;
        }
        if bytes.get(open) != Some(&b'"') || !self.syntax.quotes {
            let end = memchr::memchr3(self.syntax.delimiter, b'\n', b'\r', &bytes[open..])
                .map_or(bytes.len(), |length| open + length);
            return Ok((Field { raw: &bytes[start..end], is_quoted: false }, end));
        }
        let mut end = open + 1;
        loop {
            let unclosed =
                if self.is_whole { Stop::Malformed("a quote is never closed") } else { Stop::Cut };
            let escape = if self.syntax.backslashes { b'\\' } else { b'"' };
            let rest = bytes.get(end..).unwrap_or_default();
            end += memchr::memchr3(b'"', b'\n', escape, rest).ok_or(unclosed)? + 1;
            match bytes[end - 1] {
                b'\n' => self.has_breaks = true,
                b'"' if bytes.get(end) != Some(&b'"') => break,
                _ => end += 1,
            }
        }
        let field = Field { raw: &bytes[open + 1..end - 1], is_quoted: true };
        while is_padding(end) {
            end += 1;
        }
        Ok((field, end))
    }
}

/// A bit for each of the first 64 bytes that can end a field or start a quoted one. Fields are too
/// short for `memchr` to pay.
#[inline]
fn marks(bytes: &[u8], delimiter: u8) -> u64 {
    let is_mark =
        |byte: u8| (byte == delimiter) | (byte == b'\n') | (byte == b'\r') | (byte == b'"');
    let Some(window) = bytes.first_chunk::<64>() else {
        return bytes.iter().rev().fold(0, |bits, &byte| bits << 1 | u64::from(is_mark(byte)));
    };
    let mut flags = [0; 64];
    flags.iter_mut().zip(window).for_each(|(flag, &byte)| *flag = u8::from(is_mark(byte)));
    // The product gathers the low bits of eight bytes in its highest one.
    let gather =
        |word: &[u8; 8]| u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rev().fold(0, |bits, word| bits << 8 | gather(word))
}
