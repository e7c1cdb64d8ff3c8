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
const DAYS_BEFORE_1970: i32 = 719_163;
const MICROSECONDS_A_DAY: i64 = 86_400_000_000;

/// Missing in any column.
pub(super) fn is_null(text: &[u8]) -> bool {
    matches!(text, b"NULL" | b"\\N" | b"#N/A" | b"N/A")
}

/// Missing among numbers, dates or truth values, but a word like any other in text.
pub(super) fn is_placeholder(text: &[u8]) -> bool {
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

/// A number as Rust reads it: with a plain minus, a decimal point and no thousands separators.
/// One with leading zeros is a code, and not a number.
pub(super) fn number(text: &str, decimal_comma: bool) -> Option<Cow<'_, str>> {
    let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
    let negative =
        text.strip_prefix(['-', '−']).or_else(bracketed).or_else(|| text.strip_suffix('-'));
    let unsigned = negative.unwrap_or(text.strip_prefix('+').unwrap_or(text));
    if matches!(unsigned, "NaN" | "nan" | "inf" | "Inf" | "Infinity" | "infinity") {
        return text.ends_with(unsigned).then(|| text.replace('−', "-").into());
    }
    let (mark, separator) = if decimal_comma { (',', '.') } else { ('.', ',') };
    let (mantissa, exponent) =
        unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, places) =
        mantissa.split_once(mark).map_or((mantissa, None), |(whole, places)| (whole, Some(places)));
    let groups: Vec<&str> = whole.split([separator, ' ', '\u{a0}', '\u{202f}', '\'']).collect();
    let is_grouped =
        (1..=3).contains(&groups[0].len()) && groups[1..].iter().all(|group| group.len() == 3);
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
    plain.parse::<f64>().is_ok_and(f64::is_finite).then(|| plain.into())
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

/// The days since 1970 of a date with a year of four digits.
pub(super) fn date(text: &str, day_first: bool) -> Option<i32> {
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
    let (year, month, day) = match (named(a), named(b)) {
        _ if parts.next().is_some() || !text.starts_with(a) || !text.ends_with(c) => return None,
        (Some(month), _) => (c, month, b),
        (_, Some(month)) if a.len() == 4 => (a, month, c),
        (_, Some(month)) => (c, month, a),
        _ if is_spaced => return None,
        _ if a.len() == 4 => (a, number(b)?, c),
        // With points the day always comes first.
        _ if day_first || text.contains('.') => (c, number(b)?, a),
        _ => (c, number(a)?, b),
    };
    days(number(year).filter(|_| year.len() == 4)?, month, number(day).filter(|_| day.len() <= 2)?)
}

/// The microseconds since 1970 of a date, perhaps with a time. An offset is converted to UTC.
pub(super) fn timestamp(text: &str, day_first: bool) -> Option<i64> {
    let Some(colon) = text.find(':') else {
        return Some(i64::from(date(text, day_first)?) * MICROSECONDS_A_DAY);
    };
    if text.as_bytes().get(..10).and_then(iso_date).is_some()
        && let Ok(moment) = string_to_datetime(&chrono::Utc, text)
    {
        // Finer digits would be lost.
        return (moment.timestamp_subsec_nanos() % 1000 == 0).then(|| moment.timestamp_micros());
    }
    let (day, time) = text.split_at(text[..colon].rfind([' ', 'T'])? + 1);
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    let time = formats.iter().find_map(|format| NaiveTime::parse_from_str(time, format).ok())?;
    let since_midnight =
        (time - NaiveTime::MIN).num_nanoseconds().filter(|nanos| nanos % 1000 == 0)? / 1000;
    Some(
        i64::from(date(day.trim_end_matches([' ', ',', 'T']), day_first)?) * MICROSECONDS_A_DAY
            + since_midnight,
    )
}
