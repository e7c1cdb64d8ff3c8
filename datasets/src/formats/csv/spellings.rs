//! The ways in which numbers, dates and missing values are written.

use std::borrow::Cow;

use chrono::{Datelike, NaiveDate, NaiveTime};
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const CURRENCY_SIGNS: [char; 14] =
    ['$', '€', '£', '¥', '₹', '₩', '₽', '₺', '₪', '₫', '฿', '₴', '₦', '₱'];
/// These must be set off by a space, or they would be the start of a code.
const CURRENCY_WORDS: &str = "USD EUR GBP JPY CHF CAD AUD NZD CNY HKD SGD INR KRW SEK NOK DKK PLN CZK HUF \
                              RON TRY BRL MXN ZAR AED kr kr. zł Kč Ft Rs Rs. Fr.";
/// A year of two digits is of this century if it is below this, as in POSIX.
const PIVOT: u32 = 69;
const DAYS_BEFORE_1970: i32 = 719_163;
const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// Which part of a date such as `03/04/05` comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(super) enum Order {
    Month,
    Day,
    /// A year of four digits shows by itself where it is, and is never read in this order.
    Year,
}

impl Order {
    pub const ALL: [Self; 3] = [Self::Month, Self::Day, Self::Year];

    pub fn name(self) -> &'static str {
        ["mdy", "dmy", "ymd"][self as usize]
    }
}

/// Missing in any column.
pub(super) fn is_null(text: &[u8]) -> bool {
    matches!(text, b"NULL" | b"\\N" | b"#N/A" | b"N/A")
}

/// Missing among numbers, dates or truth values, but a word like any other in text.
pub(crate) fn is_placeholder(text: &[u8]) -> bool {
    let words =
        ["na", "n/a", "n.a.", "null", "none", "nil", "<na>", "nat", "-", "--", "–", "—", "?", "."];
    is_null(text) || words.iter().any(|word| word.as_bytes().eq_ignore_ascii_case(text))
}

pub(super) fn truth(text: &[u8]) -> Option<bool> {
    [&b"false"[..], b"true"]
        .iter()
        .position(|word| word.eq_ignore_ascii_case(text))
        .map(|at| at == 1)
}

/// An amount without its currency or percent sign, and that sign: `($5)` is `(5)` and `$`.
pub(super) fn without_unit(text: &str) -> (Cow<'_, str>, &str) {
    let inner = text.trim_start_matches(['-', '−', '+', '(']).trim_end_matches(')');
    let is_amount = |letter: char| {
        letter.is_ascii_digit() || letter.is_whitespace() || "-−+(),".contains(letter)
    };
    let first = &inner[..inner.find(is_amount).unwrap_or(inner.len())];
    let last = inner.rsplit(is_amount).next().unwrap_or_default();
    // As in `US$` and `R$`.
    let is_sign = |unit: &str| {
        let country = unit.strip_suffix(CURRENCY_SIGNS);
        country.is_some_and(|letters| {
            letters.len() <= 2 && letters.bytes().all(|byte| byte.is_ascii_uppercase())
        })
    };
    let is_word = |unit: &str| {
        inner.contains(char::is_whitespace) && CURRENCY_WORDS.split(' ').any(|word| word == unit)
    };
    let unit = [first, last].into_iter().find(|unit| is_sign(unit) || is_word(unit));
    let Some(unit) = unit.or((last == "%").then_some(last)) else { return (text.into(), "") };
    let (before, after) = text.split_once(unit).unwrap_or_default();
    match format!("{}{}", before.trim_end(), after.trim_start()) {
        // Accountants write a zero so.
        rest if rest == "-" && unit != "%" => ("0".into(), unit),
        rest => (rest.into(), unit),
    }
}

/// A number as Rust reads it: with a plain minus, a decimal point, and no thousands separators or unit.
pub(super) fn number(text: &str, decimal_comma: bool) -> Option<String> {
    match without_unit(text) {
        (rest, "%") => bare_number(&rest, decimal_comma)
            .map(|number| number + "e-2")
            .filter(|number| number.parse::<f64>().is_ok()),
        (rest, _) => bare_number(&rest, decimal_comma),
    }
}

/// Whether the digits are grouped as in India: `1,25,000`.
pub(super) fn has_lakhs(text: &str) -> bool {
    let groups: Vec<_> = text.split('.').next().unwrap_or_default().split(',').collect();
    matches!(&groups[..], [first, pairs @ .., last] if (1..=2).contains(&first.len())
        && !pairs.is_empty() && pairs.iter().all(|pair| pair.len() == 2) && last.len() == 3)
}

/// One with leading zeros is a code, and not a number.
fn bare_number(text: &str, decimal_comma: bool) -> Option<String> {
    let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
    let negative =
        text.strip_prefix(['-', '−']).or_else(bracketed).or_else(|| text.strip_suffix('-'));
    let unsigned = negative.unwrap_or(text.strip_prefix('+').unwrap_or(text));
    if matches!(unsigned, "NaN" | "nan" | "inf" | "Inf" | "Infinity" | "infinity") {
        return text.ends_with(unsigned).then(|| text.replace('−', "-"));
    }
    let (mark, separator) = if decimal_comma { (',', '.') } else { ('.', ',') };
    let (mantissa, exponent) =
        unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, places) =
        mantissa.split_once(mark).map_or((mantissa, None), |(whole, places)| (whole, Some(places)));
    let groups: Vec<&str> = whole.split([separator, ' ', '\u{a0}', '\u{202f}', '\'']).collect();
    let is_grouped = (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3)
        || !decimal_comma && has_lakhs(whole);
    let digits = groups.concat();
    let are_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if (groups.len() > 1 && !is_grouped)
        || !are_digits(&digits)
        || digits.len() > 1 && digits.starts_with('0')
    {
        return None;
    }
    let (sign, point) =
        (if negative.is_some() { "-" } else { "" }, if places.is_some() { "." } else { "" });
    let plain = format!("{sign}{digits}{point}{}{exponent}", places.unwrap_or(""));
    plain.parse::<f64>().is_ok_and(f64::is_finite).then_some(plain)
}

/// The days since 1970 of `2024-01-31`, the spelling of nearly all dates.
#[inline]
pub(super) fn iso_date(text: &[u8]) -> Option<i32> {
    iso_parts(text).and_then(|[year, month, day]| days(year, month, day))
}

#[inline]
pub(super) fn is_iso_date(text: &[u8]) -> bool {
    iso_parts(text).is_some_and(|[year, month, day]| {
        matches!((month, day), (1..=12, 1..=28)) || days(year, month, day).is_some()
    })
}

#[inline]
fn iso_parts(text: &[u8]) -> Option<[u32; 3]> {
    let &[a, b, c, d, b'-', e, f, b'-', g, h] = text else { return None };
    let digits = [a, b, c, d, e, f, g, h].map(|byte| u32::from(byte.wrapping_sub(b'0')));
    let [a, b, c, d, e, f, g, h] = digits;
    digits.iter().all(|&digit| digit < 10).then_some([
        1000 * a + 100 * b + 10 * c + d,
        10 * e + f,
        10 * g + h,
    ])
}

fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    Some(NaiveDate::from_ymd_opt(year as i32, month, day)?.num_days_from_ce() - DAYS_BEFORE_1970)
}

/// The days since 1970 of a date, and whether its year has two digits.
pub(super) fn date(text: &str, order: Order) -> Option<(i32, bool)> {
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (a, b, c) = (parts.next()?, parts.next()?, parts.next()?);
    let number =
        |part: &str| part.parse::<u32>().ok().filter(|_| part.len() <= 4 && !part.starts_with('+'));
    let named = |part: &str| {
        let is_named =
            |month: &&str| part.len() >= 3 && month.starts_with(&part.to_ascii_lowercase());
        MONTHS.iter().position(is_named).map(|at| at as u32 + 1)
    };
    // Three bare numbers with spaces are more likely a telephone number.
    let is_spaced = text.contains([' ', ',']) && !text.contains('.');
    let is_short = a.len() != 4 && c.len() == 2;
    let is_padded = a.len() == 2 && b.len() == 2;
    let (year, month, day) = match (named(a), named(b)) {
        _ if parts.next().is_some() || !text.starts_with(a) || !text.ends_with(c) => return None,
        _ if order == Order::Year && !is_short => return None,
        (Some(month), _) => (c, month, b),
        (_, Some(month)) if a.len() == 4 || order == Order::Year => (a, month, c),
        (_, Some(month)) => (c, month, a),
        // And `1.2.10` is more likely a version.
        _ if is_spaced || is_short && !is_padded && !text.contains('/') => return None,
        _ if a.len() == 4 || order == Order::Year => (a, number(b)?, c),
        // With points the day always comes first.
        _ if order == Order::Day || text.contains('.') => (c, number(b)?, a),
        _ => (c, number(a)?, b),
    };
    let year = match (year.len(), number(year)?) {
        (4, year) => year,
        (2, year) if is_short => year + if year < PIVOT { 2000 } else { 1900 },
        _ => return None,
    };
    Some((days(year, month, number(day).filter(|_| day.len() <= 2)?)?, is_short))
}

/// The microseconds since midnight. Finer digits would be lost.
pub(super) fn time(text: &str) -> Option<i64> {
    // `3:1` is a score.
    text.split_once(':')
        .filter(|parts| parts.1.bytes().take_while(u8::is_ascii_digit).count() == 2)?;
    clock(text)
}

fn clock(text: &str) -> Option<i64> {
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    let time = formats.iter().find_map(|format| NaiveTime::parse_from_str(text, format).ok())?;
    (time - NaiveTime::MIN)
        .num_nanoseconds()
        .filter(|nanos| nanos % 1000 == 0)
        .map(|nanos| nanos / 1000)
}

/// The microseconds of hours, minutes and seconds, as in `120:30:00`.
pub(super) fn duration(text: &str) -> Option<i64> {
    let unsigned = text.strip_prefix('-');
    let (hours, rest) = unsigned.unwrap_or(text).split_once(':')?;
    (hours.bytes().all(|digit| digit.is_ascii_digit())
        && rest.as_bytes().get(2) == Some(&b':')
        && !rest.contains(' '))
    .then_some(())?;
    let length = i64::from(hours.parse::<u32>().ok()?)
        .checked_mul(3_600_000_000)?
        .checked_add(clock(&format!("00:{rest}"))?)?;
    Some(if unsigned.is_some() { -length } else { length })
}

/// A timestamp up to the end of its time of day, and the offset or the zone's name that follows.
pub(super) fn split_zone(text: &str) -> (&str, &str) {
    let Some(colon) = text.find(':') else { return (text, "") };
    let rest = text[colon..]
        .trim_start_matches(|mark: char| mark.is_ascii_digit() || ":. ".contains(mark));
    let is_half = rest
        .get(..2)
        .is_some_and(|half| half.eq_ignore_ascii_case("am") || half.eq_ignore_ascii_case("pm"))
        && !rest.contains('/');
    let zone = rest[if is_half { 2 } else { 0 }..].trim_start();
    (text[..text.len() - zone.len()].trim_end(), zone)
}

/// How many microseconds `Z`, `+02`, `-0530` or `GMT+02:00` is ahead of UTC.
fn offset(zone: &str) -> Option<i64> {
    let signed =
        ["Z", "UTC", "GMT"].iter().find_map(|name| zone.strip_prefix(name)).unwrap_or(zone);
    let Some((sign, digits)) = signed.split_at_checked(1) else { return Some(0) };
    let digits = digits.replacen(':', "", 1);
    (matches!(sign, "+" | "-")
        && matches!(digits.len(), 2 | 4)
        && digits.bytes().all(|digit| digit.is_ascii_digit()))
    .then_some(())?;
    let length = clock(&format!("{}:{:0>2}", &digits[..2], &digits[2..]))?;
    Some(if sign == "-" { -length } else { length })
}

/// As [`date`], in microseconds and perhaps with a time. An offset is converted to UTC. The flag is also
/// set for an offset that is not written as in RFC 3339.
pub(super) fn timestamp(text: &str, order: Order) -> Option<(i64, bool)> {
    if text.contains(':')
        && order != Order::Year
        && text.as_bytes().get(..10).and_then(iso_date).is_some()
        && let Ok(moment) = string_to_datetime(&chrono::Utc, text)
    {
        return (moment.timestamp_subsec_nanos() % 1000 == 0)
            .then(|| (moment.timestamp_micros(), false));
    }
    let (text, zone) = split_zone(text);
    let (day, since_midnight) = match text.find(':') {
        None => (text, 0),
        Some(colon) => {
            let (day, time) = text.split_at(text[..colon].rfind([' ', 'T'])? + 1);
            (day.trim_end_matches([' ', ',', 'T']), clock(time)?)
        }
    };
    let (days, is_short) = date(day, order)?;
    Some((
        i64::from(days) * MICROSECONDS_A_DAY + since_midnight - offset(zone)?,
        is_short || !zone.is_empty(),
    ))
}
