//! What one field could be.

use super::spellings::{self, Order};

/// Whole numbers of up to this many digits are doubles without loss.
const DIGITS_OF_DOUBLE: usize = 15;
/// A double is printed with up to this many.
const DIGITS_PRINTED: usize = 17;
/// Amounts are kept exact with up to this many digits before and after the point.
const EXACT_DIGITS: [usize; 2] = [20, 18];

/// A set of readings. A number has two, with a decimal point or comma, and a date one for each
/// [`Order`]. The later ones are the next higher bits.
pub(super) type Readings = u16;
pub(super) const INTEGER: Readings = 1;
pub(super) const DOUBLE: Readings = 1 << 3;
pub(super) const DATE: Readings = 1 << 6;
pub(super) const TIMESTAMP: Readings = 1 << 9;
pub(super) const BOOLEAN: Readings = 1 << 12;
pub(super) const TIME: Readings = 1 << 13;
pub(super) const DURATION: Readings = 1 << 14;
pub(super) const NUMBER: Readings = 3 * (INTEGER | DOUBLE);

/// A set of what else a field shows.
pub(super) type Traits = u32;
/// Two of its readings differ in value.
pub(super) const TELLING: Traits = 1;
/// Programs may expect it as text: it has a unit, lakhs or a year of two digits, or is a time of day.
pub(super) const RESPELLED: Traits = 1 << 1;
/// It is a number, but more likely a code.
pub(super) const CODE: Traits = 1 << 2;
/// A double would round it.
pub(super) const LONG: Traits = 1 << 3;
/// It does not fit a decimal.
pub(super) const FLOAT: Traits = 1 << 4;
/// Its places end in a zero, and not all are zeros.
pub(super) const PADDED: Traits = 1 << 5;
/// It is a number other than 0 without a unit, or a date and time without a zone.
pub(super) const BARE: Traits = 1 << 6;
/// It is a date and time with an offset or a zone.
pub(super) const ZONED: Traits = 1 << 7;
/// From this bit on, one says how many places it has.
pub(super) const PLACES: u32 = 8;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cell<'a> {
    pub readings: Readings,
    pub traits: Traits,
    pub unit: &'a str,
}

impl<'a> Cell<'a> {
    /// Of a trimmed field.
    #[inline(always)]
    pub fn of(text: &'a [u8]) -> Self {
        let cell = |readings, traits| Self { readings, traits, unit: "" };
        if spellings::is_iso_date(text) {
            return cell(3 * (DATE | TIMESTAMP), 0);
        }
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let digits = unsigned.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if (1..=DIGITS_OF_DOUBLE).contains(&digits) && (digits == 1 || unsigned[0] != b'0') {
            match &unsigned[digits..] {
                [] => return cell(NUMBER, if unsigned[0] == b'0' { 0 } else { BARE }),
                [b'.', places @ ..]
                    if places.iter().all(u8::is_ascii_digit)
                        && is_short(unsigned, places.len()) =>
                {
                    let may_be_grouped = places.len() == 3 && digits <= 3 && unsigned[0] != b'0';
                    let readings =
                        if may_be_grouped { (3 * DOUBLE) | (INTEGER << 1) } else { DOUBLE };
                    return cell(readings, TELLING | BARE | of_places(places));
                }
                _ => {}
            }
        }
        str::from_utf8(text).map_or(Self::default(), Self::rare)
    }

    #[inline(never)]
    fn rare(text: &'a str) -> Self {
        let mut cell = Self::default();
        if spellings::truth(text.as_bytes()).is_some() {
            return Self { readings: BOOLEAN, ..cell };
        }
        let clocks = spellings::time(text).map_or(0, |_| TIME)
            | spellings::duration(text).map_or(0, |_| DURATION);
        if clocks != 0 {
            return Self { readings: clocks, traits: RESPELLED, ..cell };
        }
        let times = Order::ALL.map(|order| spellings::timestamp(text, order));
        if let Some((first, is_short)) = times.into_iter().flatten().next() {
            for shift in (0..times.len()).filter(|&at| times[at].is_some()) {
                cell.readings |=
                    if text.contains(':') { TIMESTAMP } else { DATE | TIMESTAMP } << shift;
            }
            let is_telling = times[0] != times[1] || times[2].is_some_and(|time| time.0 != first);
            cell.traits =
                if is_telling { TELLING } else { 0 } | if is_short { RESPELLED } else { 0 };
            if text.contains(':') {
                cell.traits |= if spellings::split_zone(text).1.is_empty() { BARE } else { ZONED };
            }
            return cell;
        }
        let numbers = [false, true].map(|comma| spellings::number(text, comma));
        for (shift, number) in numbers.iter().enumerate() {
            let Some(number) = number else { continue };
            let unsigned = number.trim_start_matches('-');
            let is_whole = unsigned.bytes().all(|byte| byte.is_ascii_digit());
            cell.readings |= if number.parse::<i64>().is_ok() { INTEGER << shift } else { 0 };
            cell.readings |=
                if is_whole && unsigned.len() > DIGITS_OF_DOUBLE { 0 } else { DOUBLE << shift };
            cell.traits |= of_number(unsigned);
        }
        if cell.readings != 0 {
            let (bare, unit) = spellings::without_unit(text);
            let has_lakhs = spellings::has_lakhs(bare.trim_matches(['-', '−', '+', '(', ')']));
            cell.traits |= if numbers[0] != numbers[1] || bare.contains(' ') { TELLING } else { 0 };
            cell.traits |= if has_lakhs || !unit.is_empty() { RESPELLED } else { 0 };
            cell.traits |= if is_code(text) { CODE } else { 0 };
            cell.traits &= if unit.is_empty() { Traits::MAX } else { !(BARE | PADDED) };
            cell.unit = unit;
        }
        cell
    }
}

/// The places of a number such as `12` or `0.25`, if it has at most eight bytes and so is the start
/// of `word`. This takes no branch for each digit, which would cost more than all else in a survey.
#[inline(always)]
pub(super) fn plain_places(word: [u8; 8], length: usize) -> Option<u32> {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let length = u32::try_from(length).ok().filter(|digits| (1..=8).contains(digits))?;
    let digits = u64::from_le_bytes(word) ^ (u64::from(b'0') * EACH);
    let others =
        (((digits & (0x7f * EACH)) + 0x76 * EACH) | digits) & ((0x80 * EACH) >> (64 - 8 * length));
    let whole = length.min(others.trailing_zeros() / 8);
    let places = (length - whole).saturating_sub(1);
    let has_point =
        others.is_power_of_two() & (word[whole as usize % 8] == b'.') & (whole > 0) & (places > 0);
    (((others == 0) | has_point) & ((whole == 1) | (word[0] != b'0'))).then_some(places)
}

/// Whether a double keeps a number with a point, or the number is likely the print of one.
#[inline(always)]
fn is_short(unsigned: &[u8], places: usize) -> bool {
    let digits = || {
        unsigned
            .iter()
            .skip_while(|&&byte| byte == b'0' || byte == b'.')
            .filter(|&&byte| byte != b'.')
    };
    unsigned.len() <= DIGITS_OF_DOUBLE + 1 || places > 6 && digits().count() <= DIGITS_PRINTED
}

#[inline(always)]
fn of_places(places: &[u8]) -> Traits {
    let is_padded = places.last() == Some(&b'0') && places.iter().any(|&digit| digit != b'0');
    let count =
        if places.len() > EXACT_DIGITS[1] { FLOAT } else { 1 << (PLACES + places.len() as u32) };
    count | if is_padded { PADDED } else { 0 }
}

fn of_number(unsigned: &str) -> Traits {
    let (whole, places) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let value: f64 = unsigned.parse().unwrap_or_default();
    let bare = if value == 0.0 { 0 } else { BARE };
    if unsigned.contains(char::is_alphabetic) {
        return bare | FLOAT;
    } else if places.is_empty() {
        return bare;
    }
    let is_kept = is_short(unsigned.as_bytes(), places.len())
        || format!("{value:.*}", places.len().min(400)) == unsigned
        || value.to_string() == unsigned.trim_end_matches('0').trim_end_matches('.');
    let size = if whole.len() > EXACT_DIGITS[0] { FLOAT } else { 0 };
    bare | size | of_places(places.as_bytes()) | if is_kept { 0 } else { LONG }
}

/// A telephone number such as `+4700000001`, a well such as `12E3`, or a grade such as `2-`.
fn is_code(text: &str) -> bool {
    let digits =
        |part: &str| if part.bytes().all(|byte| byte.is_ascii_digit()) { part.len() } else { 0 };
    text.strip_prefix('+').is_some_and(|rest| digits(&rest.replace(' ', "")) >= 8)
        || text.strip_suffix('-').is_some_and(|rest| digits(rest) == 1)
        || text
            .split_once(['E', 'e'])
            .is_some_and(|(a, b)| digits(b) > 0 && digits(a) > usize::from(text.contains('e')))
}
