//! Intervals that are computed, and times to and from text.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::Arc;

use chrono::format::{Parsed, StrftimeItems};
use chrono::{DateTime, Datelike, Months, NaiveDateTime};
use datafusion::arrow::array::{
    ArrayRef, AsArray, IntervalMonthDayNanoArray, StringArray, TimestampMicrosecondArray,
};
use datafusion::arrow::datatypes::{
    DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
    TimestampMicrosecondType,
};
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use shapql_plans::function::{Function, on_columns};

use super::{cast, of_two_texts, texts};

pub(super) static FUNCTIONS: &[&Function] =
    &[&TIMES, &AGE, &FORMAT, &WRITE, &READ, &TRY_READ, &WALL_CLOCK];

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
const DAY: i64 = 86_400_000_000_000;

/// `(number, interval)`. A fraction of a month becomes days, at 30 to the month, and a fraction of a day becomes time.
static TIMES: Function = Function {
    name: "times_interval",
    returns: |_| INTERVAL,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let (factors, intervals) =
                (cast(&columns[0], &DataType::Float64)?, cast(&columns[1], &INTERVAL)?);
            let product = |(factor, interval): (f64, IntervalMonthDayNano)| {
                let months = factor * f64::from(interval.months);
                let days =
                    factor * f64::from(interval.days) + (30e6 * months.fract()).round() / 1e6;
                let microseconds = (factor * (interval.nanoseconds / 1000) as f64
                    + days.fract() * (DAY / 1000) as f64)
                    .round();
                match months.abs().max(days.abs()) < 2e9 && microseconds.abs() < 9e15 {
                    true => Ok(IntervalMonthDayNano::new(
                        months as i32,
                        days as i32,
                        1000 * microseconds as i64,
                    )),
                    false => exec_err!("{factor} times an interval overflows"),
                }
            };
            let rows = factors
                .as_primitive::<Float64Type>()
                .iter()
                .zip(intervals.as_primitive::<IntervalMonthDayNanoType>());
            Ok(Arc::new(
                rows.map(|(factor, interval)| factor.zip(interval).map(product).transpose())
                    .collect::<Result<IntervalMonthDayNanoArray>>()?,
            ))
        })
    },
};

/// `(later, earlier)`: the difference field by field. A day that is lacking is borrowed from the earlier time's month.
static AGE: Function = Function {
    name: "age_between",
    returns: |_| INTERVAL,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let rows = times(&columns[0])?.into_iter().zip(times(&columns[1])?);
            Ok(Arc::new(
                rows.map(|(later, earlier)| age(later?, earlier?))
                    .collect::<IntervalMonthDayNanoArray>(),
            ))
        })
    },
};

fn age(later: NaiveDateTime, earlier: NaiveDateTime) -> Option<IntervalMonthDayNano> {
    if later < earlier {
        return age(earlier, later).map(IntervalMonthDayNano::wrapping_neg);
    }
    let time = (later.time() - earlier.time()).num_nanoseconds()?;
    let days = later.day() as i32 - earlier.day() as i32 - i32::from(time < 0);
    let months = 12 * (later.year() - earlier.year()) + later.month() as i32
        - earlier.month() as i32
        - i32::from(days < 0);
    let first = earlier.date().with_day(1)?;
    let length = (first.checked_add_months(Months::new(1))? - first).num_days() as i32;
    Some(IntervalMonthDayNano::new(
        months,
        if days < 0 { days + length } else { days },
        time.rem_euclid(DAY),
    ))
}

fn times(column: &ArrayRef) -> Result<Vec<Option<NaiveDateTime>>> {
    let column = cast(column, &TIMESTAMP)?;
    Ok(column
        .as_primitive::<TimestampMicrosecondType>()
        .iter()
        .map(|time| Some(DateTime::from_timestamp_micros(time?)?.naive_utc()))
        .collect())
}

/// `(text)`, as by [`wall_clock`].
static WALL_CLOCK: Function = Function {
    name: "wall_clock",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let given = texts(&columns[0])?;
            Ok(Arc::new(given.iter().map(|text| text.map(wall_clock)).collect::<StringArray>()))
        })
    },
};

/// A written time as a cast to a type without a zone reads it: the offset is dropped, and the seconds may be lacking.
///
/// ```text
/// 2024-04-08 23:39-07:00   →   2024-04-08 23:39:00
/// ```
pub(crate) fn wall_clock(written: &str) -> Cow<'_, str> {
    const MINUTES_END: usize = "2024-04-08 23:39".len();
    let written = written.trim();
    let Some(rest) = written.get(MINUTES_END..).filter(|_| written.as_bytes()[13] == b':') else {
        return written.into();
    };
    let zone = rest.trim_start_matches(|sign| matches!(sign, '0'..='9' | ':' | '.'));
    let is_offset = match zone.trim_start().strip_prefix(['+', '-']) {
        Some(hours) => hours.bytes().all(|byte| byte.is_ascii_digit() || byte == b':'),
        None => ["", "Z", "UTC"].contains(&zone.trim_start()),
    };
    match &written[..written.len() - zone.len()] {
        _ if !is_offset => written.into(),
        clock if clock.len() == MINUTES_END => format!("{clock}:00").into(),
        clock => clock.into(),
    }
}

/// For each system the fields of its formats, the longest first, with what chrono has for them. `%Q` is ours, for the quarter.
const DUCKDB: &[(&str, &str)] = &[
    ("%f", "%6f"),
    ("%g", "%3f"),
    ("%c", "%Y-%m-%d %H:%M:%S"),
    ("%x", "%Y-%m-%d"),
    ("%X", "%H:%M:%S"),
    ("%-y", "%-y"),
    ("%-j", "%-j"),
];
const BIGQUERY: &[(&str, &str)] = &[
    ("%E4Y", "%Y"),
    ("%E3S", "%S%.3f"),
    ("%E6S", "%S%.6f"),
    ("%E*S", "%S%.f"),
    ("%Q", "%Q"),
    ("%F", "%F"),
    ("%T", "%T"),
    ("%R", "%R"),
    ("%D", "%D"),
    ("%x", "%D"),
    ("%X", "%T"),
    ("%c", "%a %b %e %T %Y"),
    ("%e", "%e"),
    ("%k", "%k"),
    ("%l", "%l"),
    ("%s", "%s"),
    ("%C", "%C"),
    ("%g", "%g"),
    ("%P", "%P"),
];
const SNOWFLAKE: &[(&str, &str)] = &[
    ("YYYY", "%Y"),
    ("YY", "%y"),
    ("MMMM", "%B"),
    ("MON", "%b"),
    ("MM", "%m"),
    ("DD", "%d"),
    ("DY", "%a"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%H"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("MI", "%M"),
    ("SS", "%S"),
    ("FF3", "%3f"),
    ("FF6", "%6f"),
    ("FF9", "%9f"),
    ("FF", "%9f"),
    ("T", "T"),
];
/// The letters that mean the same after a `%` in DuckDB, BigQuery and chrono, and those that may follow `%-`.
const SHARED: [&str; 2] = ["aAbBdGHIjmMpSuUVwWyY%h", "dHImMS"];

fn chrono_format(format: &str, system: &str) -> Result<String> {
    let (mut rest, mut all, is_snowflake) = (format, String::new(), system == "snowflake");
    let fields = if is_snowflake {
        SNOWFLAKE
    } else if system == "duckdb" {
        DUCKDB
    } else {
        BIGQUERY
    };
    while let Some(first) = rest.chars().next() {
        let starts = |field: &str| {
            rest.get(..field.len()).is_some_and(|start| {
                start == field || is_snowflake && start.eq_ignore_ascii_case(field)
            })
        };
        let shared = [1, 2].into_iter().find(|&at| {
            !is_snowflake
                && rest.starts_with(&"%-"[..at])
                && rest[at..].starts_with(|letter| SHARED[at - 1].contains(letter))
        });
        let quoted =
            rest.strip_prefix('"').filter(|_| is_snowflake).and_then(|open| open.split_once('"'));
        let (length, written) = match (
            fields.iter().find(|(field, _)| starts(field)),
            shared,
            quoted,
        ) {
            (Some((field, meant)), ..) => (field.len(), (*meant).to_owned()),
            (_, Some(at), _) => (at + 1, rest[..=at].to_owned()),
            (.., Some((text, _))) => (text.len() + 2, text.replace('%', "%%")),
            _ if if is_snowflake { first.is_ascii_alphanumeric() } else { first == '%' } => {
                return exec_err!(
                    "the format `{format}` is not covered in the {system} dialect, from `{rest}` on"
                );
            }
            _ => (first.len_utf8(), first.to_string().replace('%', "%%")),
        };
        all += &written;
        rest = &rest[length..];
    }
    Ok(all)
}

/// `(format, system)`: that system's format for times as chrono's.
static FORMAT: Function = Function {
    name: "time_format",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            Ok(Arc::new(StringArray::from(of_two_texts(columns, |_, format, system| {
                chrono_format(format, system).map(Some)
            })?)))
        })
    },
};

/// `(time, format of chrono's)`.
static WRITE: Function = Function {
    name: "write_time",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let written = |(time, format): (NaiveDateTime, &str)| {
                let (mut text, format) = (
                    String::new(),
                    format
                        .split("%%")
                        .map(|part| part.replace("%Q", &time.quarter().to_string()))
                        .collect::<Vec<_>>()
                        .join("%%"),
                );
                write!(text, "{}", time.format(&format))
                    .map(|()| text)
                    .map_err(|_| exec_datafusion_err!("the format `{format}` cannot be written"))
            };
            let formats = texts(&columns[1])?;
            let rows = times(&columns[0])?
                .into_iter()
                .zip(&formats)
                .map(|(time, format)| time.zip(format).map(written).transpose());
            Ok(Arc::new(rows.collect::<Result<StringArray>>()?))
        })
    },
};

/// What a format leaves out is the start of the year, the month or the day.
fn read(text: &str, format: &str) -> Option<i64> {
    let mut fields = Parsed::new();
    chrono::format::parse(&mut fields, text.trim(), StrftimeItems::new(format)).ok()?;
    if fields.timestamp().is_none() {
        // Setting a field that was read fails, and leaves it as it is.
        if fields.ordinal().is_none() && fields.isoweek().is_none() {
            let _ = (fields.set_month(1), fields.set_day(1));
        }
        let _ = (fields.set_ampm(false), fields.set_hour12(12), fields.set_minute(0));
    }
    Some(fields.to_naive_datetime_with_offset(0).ok()?.and_utc().timestamp_micros())
}

/// `(text, format of chrono's)`.
static READ: Function = Function {
    name: "read_time",
    returns: |_| TIMESTAMP,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let time = |_, text: &str, format: &str| {
                read(text, format)
                    .map(Some)
                    .ok_or_else(|| exec_datafusion_err!("`{text}` is no time of the form {format}"))
            };
            Ok(Arc::new(TimestampMicrosecondArray::from(of_two_texts(columns, time)?)))
        })
    },
};

/// The same with NULL for a text that does not fit.
static TRY_READ: Function = Function {
    name: "try_read_time",
    returns: |_| TIMESTAMP,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            Ok(Arc::new(TimestampMicrosecondArray::from(of_two_texts(
                columns,
                |_, text, format| Ok(read(text, format)),
            )?)))
        })
    },
};
