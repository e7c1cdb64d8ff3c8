//! The options that settle what would otherwise be guessed.

use encoding_rs::Encoding;

use super::spellings::Order;

/// How to read delimited text. Whatever is not set is worked out from the file.
#[derive(Debug, Clone, Default)]
pub struct CsvOptions {
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) delimiter: Option<u8>,
    pub(super) quotes: Option<bool>,
    pub(super) backslashes: Option<bool>,
    pub(crate) skip: Option<usize>,
    pub(super) header: Option<bool>,
    pub(crate) footer: Option<usize>,
    pub(crate) skips_totals: Option<bool>,
    pub(super) trim: Option<bool>,
    pub(crate) decimal_comma: Option<bool>,
    pub(super) order: Option<Order>,
    pub(super) nulls: Option<Vec<String>>,
    pub(super) text_columns: Vec<String>,
    pub(super) unpacks_all: bool,
    /// For each part that was a sheet, whether each column has a cell that was a number there.
    pub(super) numbers: Vec<Vec<bool>>,
}

const KEYS: &str = "encoding, delimiter, quotes, escape, skip, header, footer, totals, trim, decimal, dates, null, text and unpack";

impl CsvOptions {
    /// Whether a packed file of any format is refused once it unpacks too far.
    pub(crate) fn has_limit(&self) -> bool {
        !self.unpacks_all
    }

    /// Those for sheets that were written as CSV, with all text in quotes, and without the rows to be left out.
    pub(crate) fn for_sheets(&self, numbers: Vec<Vec<bool>>, has_decimal_comma: bool) -> Self {
        Self {
            encoding: Some(encoding_rs::UTF_8),
            delimiter: Some(b'\t'),
            quotes: Some(true),
            backslashes: Some(false),
            decimal_comma: Some(has_decimal_comma),
            skip: self.skip.map(|_| 0),
            footer: self.footer.map(|_| 0),
            skips_totals: Some(false),
            numbers,
            ..self.clone()
        }
    }

    /// Sets one option, or says what is wrong with it. `null` and `text` add to a list.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let wrong =
            |expected: &str| format!("the CSV option {key} takes {expected}, not `{value}`");
        let either = |no: &str, yes: &str| {
            let found = [no, yes].iter().position(|word| word.eq_ignore_ascii_case(value));
            found.map(|at| at == 1).ok_or_else(|| wrong(&format!("{no} or {yes}")))
        };
        let count = || value.parse().map_err(|_| wrong("a number of lines"));
        match key {
            "encoding" => {
                let encoding = Encoding::for_label_no_replacement(value.as_bytes());
                self.encoding =
                    Some(encoding.ok_or_else(|| wrong("a name such as utf-8 or windows-1252"))?);
            }
            "delimiter" => match value.as_bytes() {
                b"tab" | b"\\t" => self.delimiter = Some(b'\t'),
                &[byte] if !b"\"\r\n".contains(&byte) => self.delimiter = Some(byte),
                _ => return Err(wrong("one character, or tab")),
            },
            "quotes" => self.quotes = Some(either("false", "true")?),
            "skip" => self.skip = Some(count()?),
            "header" => self.header = Some(either("false", "true")?),
            "footer" => self.footer = Some(count()?),
            "totals" => self.skips_totals = Some(either("keep", "skip")?),
            "trim" => self.trim = Some(either("false", "true")?),
            "decimal" => self.decimal_comma = Some(either("point", "comma")?),
            "dates" => {
                let order =
                    Order::ALL.into_iter().find(|order| order.name().eq_ignore_ascii_case(value));
                self.order =
                    Some(order.ok_or_else(|| wrong("mdy or dmy, or ymd for years of two digits"))?);
            }
            "escape" => self.backslashes = Some(either("quote", "backslash")?),
            "unpack" => self.unpacks_all = either("limited", "all")?,
            "null" => self.nulls.get_or_insert_default().push(value.to_owned()),
            "text" => self.text_columns.push(value.to_lowercase()),
            _ => return Err(format!("no CSV option `{key}`; the options are {KEYS}")),
        }
        Ok(())
    }
}
