//! The type of a column, from all of its fields. Each field rules some readings out.

use datafusion::arrow::datatypes::{DataType, TimeUnit};

use super::{CsvOptions, spellings};

/// Whole numbers of up to this many digits are doubles without loss.
const DIGITS_OF_DOUBLE: usize = 15;

/// A set of readings. Numbers and dates have two each: a decimal point or comma, and the month or
/// the day first. The second is the next higher bit.
type Readings = u16;
const INTEGER: Readings = 1;
const DOUBLE: Readings = 1 << 2;
const DATE: Readings = 1 << 4;
const TIMESTAMP: Readings = 1 << 6;
const BOOLEAN: Readings = 1 << 8;
const BOTH: Readings = 3;

/// How a column is read. The flag is for a decimal comma, or for the day first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum Kind {
    Boolean,
    Integer(bool),
    Double(bool),
    Date(bool),
    Timestamp(bool),
    Text,
}

impl Kind {
    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::Double(_) => DataType::Float64,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp(_) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Text => DataType::Utf8,
        }
    }
}

/// The readings of a trimmed field, and whether two of them would differ in value.
#[inline(always)]
pub(super) fn readings(text: &[u8]) -> (Readings, bool) {
    if spellings::is_iso_date(text) {
        return (BOTH * (DATE | TIMESTAMP), false);
    }
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let digits = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if (1..=DIGITS_OF_DOUBLE).contains(&digits) && (digits == 1 || unsigned[0] != b'0') {
        match &unsigned[digits..] {
            [] => return (BOTH * (INTEGER | DOUBLE), false),
            [b'.', places @ ..] if places.iter().all(u8::is_ascii_digit) => {
                let may_be_grouped = places.len() == 3 && digits <= 3 && unsigned[0] != b'0';
                return (
                    if may_be_grouped { (BOTH * DOUBLE) | (INTEGER << 1) } else { DOUBLE },
                    true,
                );
            }

            _ => {}
        }
    }
    str::from_utf8(text).map_or((0, false), rare_readings)
}

#[inline(never)]
fn rare_readings(text: &str) -> (Readings, bool) {
    if spellings::truth(text.as_bytes()).is_some() {
        return (BOOLEAN, false);
    }
    let numbers = [false, true].map(|comma| spellings::number(text, comma));
    let times = [false, true].map(|day_first| spellings::timestamp(text, day_first));
    let mut readings = 0;
    for (shift, (number, time)) in numbers.iter().zip(times).enumerate() {
        if let Some(number) = number {
            let is_whole = !number.contains(|c: char| c != '-' && !c.is_ascii_digit());
            readings |= if number.parse::<i64>().is_ok() { INTEGER << shift } else { 0 };
            readings |= if is_whole && number.trim_start_matches('-').len() > DIGITS_OF_DOUBLE {
                0
            } else {
                DOUBLE << shift
            };
        }
        if time.is_some() {
            readings |= if text.contains(':') { TIMESTAMP } else { DATE | TIMESTAMP } << shift;
        }
    }
    (
        readings,
        numbers[0] != numbers[1]
            || numbers[0].is_some() && text.contains(' ')
            || times[0] != times[1],
    )
}

/// What a column's fields have shown.
#[derive(Debug, Clone)]
pub(super) struct Evidence {
    readings: Readings,
    values: usize,
    /// A field whose value depends on the reading.
    telling: Option<String>,
    /// The field that made the column text, after others that were not.
    spoiler: Option<String>,
    has_placeholder: bool,
    pub has_null_word: bool,
    pub is_empty: bool,
}

impl Default for Evidence {
    fn default() -> Self {
        let (telling, spoiler) = (None, None);
        Self {
            readings: Readings::MAX,
            values: 0,
            telling,
            spoiler,
            has_placeholder: false,
            has_null_word: false,
            is_empty: true,
        }
    }
}

impl Evidence {
    #[inline]
    pub fn add(&mut self, text: &[u8], is_quoted: bool, nulls: Option<&[String]>) {
        // Nearly every field says what an earlier one did.
        if self.readings == 0 && !matches!(text.first(), Some(b'N' | b'\\' | b'#' | b' ')) {
            return;
        }
        if self.values > 0 && self.readings != 0 && nulls.is_none() && !text.is_empty() {
            let (own, is_telling) = readings(text);
            if own & self.readings == self.readings && (!is_telling || self.telling.is_some()) {
                self.values += 1;
                return;
            }
        }
        self.add_news(text, is_quoted, nulls);
    }

    #[inline(never)]
    fn add_news(&mut self, text: &[u8], is_quoted: bool, nulls: Option<&[String]>) {
        let text = text.trim_ascii();
        if text.is_empty()
            || nulls.is_some_and(|nulls| nulls.iter().any(|null| null.as_bytes() == text))
        {
            return;
        }
        self.is_empty = false;
        if self.readings == 0 {
            self.has_null_word |= nulls.is_none() && !is_quoted && spellings::is_null(text);
            return;
        }
        let (own, is_telling) = readings(text);
        if own == 0 && nulls.is_none() && spellings::is_placeholder(text) {
            self.has_placeholder = true;
            self.has_null_word |= !is_quoted && spellings::is_null(text);
            return;
        }
        self.readings &= own;
        if self.readings == 0 {
            self.spoiler = Some(String::from_utf8_lossy(text).chars().take(40).collect());
            return;
        }
        self.values += 1;
        if is_telling && self.telling.is_none() {
            self.telling = Some(String::from_utf8_lossy(text).into());
        }
    }

    /// Adds the evidence of the rows that follow.
    pub fn merge(&mut self, later: Self) {
        self.values += if self.readings == 0 { 0 } else { later.values };
        self.readings &= later.readings;
        self.telling = self.telling.take().or(later.telling);
        self.spoiler = self.spoiler.take().or(later.spoiler);
        self.has_placeholder |= later.has_placeholder;
        self.has_null_word |= later.has_null_word;
        self.is_empty &= later.is_empty;
    }

    /// Which of the two readings of `family` the column has, if it matters and just one is left.
    fn shows(&self, family: Readings) -> Option<bool> {
        let (first, second) = (self.readings & family != 0, self.readings & family << 1 != 0);
        (self.telling.is_some() && first != second).then_some(second)
    }

    /// The kind of this column among `all`. Guesses are added to `notes`; an ambiguity is an error.
    pub fn kind(
        &self,
        name: &str,
        all: &[Self],
        delimiter: u8,
        options: &CsvOptions,
        notes: &mut Vec<String>,
    ) -> Result<Kind, String> {
        if options.text_columns.iter().any(|text| text == "*" || *text == name.to_lowercase()) {
            return Ok(Kind::Text);
        }
        if self.readings == 0 || self.values == 0 {
            if let Some(spoiler) = self.spoiler.as_ref().filter(|_| self.values >= 2) {
                notes.push(format!("`{name}` is text, since it has `{spoiler}` after other kinds of value (CSV options text={name}, null=…)"));
            }
            return Ok(Kind::Text);
        }
        if self.has_placeholder {
            notes.push(format!(
                "`{name}` has words such as NA, which were read as NULL (CSV option null=…)"
            ));
        }
        if self.readings & BOOLEAN != 0 {
            return Ok(Kind::Boolean);
        }
        let is_number = self.readings & (BOTH * (INTEGER | DOUBLE)) != 0;
        let (narrow, wide, given) = if is_number {
            (INTEGER, DOUBLE, options.decimal_comma)
        } else {
            (DATE, TIMESTAMP, options.day_first)
        };
        let telling = self.telling.as_deref();
        let shown: Vec<bool> =
            all.iter().filter_map(|column| column.shows(narrow | wide)).collect();
        let by_others =
            shown.first().copied().filter(|first| shown.iter().all(|other| other == first));
        // Only files with semicolons commonly have points between their thousands.
        let is_usual =
            telling.is_none_or(|text| is_number && !text.contains(',') && delimiter != b';');
        let second =
            given.or(self.shows(narrow | wide)).or(by_others).or(is_usual.then_some(false));
        let (what, choices) = match is_number {
            true => ("a decimal or a thousands separator", "decimal=point or decimal=comma"),
            false => ("the day or the month first", "dates=dmy or dates=mdy"),
        };
        let telling = telling.unwrap_or_default();
        let second = second.ok_or(format!("`{telling}` in the column `{name}` can have {what}; set the CSV option {choices}, or text={name}"))?;
        if given.is_none()
            && is_number
            && (telling.contains([',', ' ']) || second && !telling.is_empty())
        {
            let plain = spellings::number(telling, second).unwrap_or_default();
            notes.push(format!("in `{name}`, `{telling}` was read as the number {plain} (CSV options decimal=…, text={name})"));
        }
        Ok(match (is_number, self.readings >> u8::from(second)) {
            (true, left) if left & narrow != 0 => Kind::Integer(second),
            (true, left) if left & wide != 0 => Kind::Double(second),
            (false, left) if left & narrow != 0 => Kind::Date(second),
            (false, left) if left & wide != 0 => Kind::Timestamp(second),
            _ => {
                return Err(format!(
                    "the column `{name}`, with values such as `{telling}`, does not fit the option given; set the other of {choices}"
                ));
            }
        })
    }
}
