//! The parts of a date, each under one name, whatever a system calls it.

use datafusion::sql::sqlparser::ast::{Expr, Value};
use shapql_sql::Dialect;

/// The first word of each is the name that the table uses.
const SYNONYMS: [&str; 19] = [
    "year years y yy yyy yyyy yr yrs",
    "quarter quarters q qtr qtrs",
    "month months mon mons mm",
    "week weeks w wk weekofyear woy wy isoweek weekiso week_iso weekofyeariso week(monday)",
    "week_sunday week(sunday)",
    "day days d dd dayofmonth",
    "dow dayofweek weekday dw",
    "isodow dayofweekiso dayofweek_iso weekday_iso dow_iso dw_iso",
    "doy dayofyear yearday dy",
    "isoyear yearofweek yearofweekiso",
    "hour hours h hh hr hrs",
    "minute minutes m mi min mins",
    "second seconds s sec secs",
    "millisecond milliseconds ms msec msecs",
    "microsecond microseconds us usec usecs",
    "epoch epoch_second epoch_seconds",
    "epoch_millisecond epoch_milliseconds",
    "decade decades",
    "century centuries",
];

/// The part that an argument names. In DuckDB and PostgreSQL a bare word would be a column.
pub(crate) fn named(argument: &Expr, dialect: Option<Dialect>) -> Option<String> {
    let word = match argument {
        Expr::Value(value) if let Value::SingleQuotedString(text) = &value.value => {
            text.to_lowercase()
        }
        Expr::Identifier(_) | Expr::Function(_)
            if !matches!(dialect, Some(Dialect::DuckDb | Dialect::PostgreSql)) =>
        {
            argument.to_string().to_lowercase()
        }
        _ => return None,
    };
    // BigQuery's weeks start on Sunday. It has no parts in quotes, so 'week' has its final name already.
    let word =
        if word == "week" && dialect == Some(Dialect::BigQuery) && argument.to_string() != "'week'"
        {
            "week_sunday".into()
        } else {
            word
        };
    let found = SYNONYMS.iter().find(|synonyms| synonyms.split(' ').any(|synonym| synonym == word));
    Some(found.and_then(|synonyms| synonyms.split(' ').next()).map_or(word, str::to_owned))
}
