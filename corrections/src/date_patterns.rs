//! `to_char` and `to_date` take patterns such as `%Y-%m`. One of PostgreSQL's is taken for plain text.
//!
//! ```sql
//! SELECT to_char(DATE '2024-05-06', 'YYYY-MM')
//! -- DataFusion: YYYY-MM
//! -- Right: 2024-05
//! ```
//!
//! So a pattern without `%` is translated, or refused.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::exec_err;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use shapql_plans::function::{Function, on_columns, type_of_first};
use shapql_plans::rewrite::{each_part, in_place};

/// PostgreSQL's fields, a longer one before its start. Those in capitals match in any letter case.
const FIELDS: &[(&str, &str)] = &[
    ("FMMonth", "%B"),
    ("FMDay", "%A"),
    ("FMDDD", "%-j"),
    ("FMDD", "%-d"),
    ("FMMM", "%-m"),
    ("FMHH24", "%-H"),
    ("FMHH12", "%-I"),
    ("YYYY", "%Y"),
    ("IYYY", "%G"),
    ("YY", "%y"),
    ("MM", "%m"),
    ("DDD", "%j"),
    ("DD", "%d"),
    ("HH24", "%H"),
    ("HH12", "%I"),
    ("HH", "%I"),
    ("MI", "%M"),
    ("SS", "%S"),
    ("MS", "%3f"),
    ("US", "%6f"),
    ("IW", "%V"),
    ("ID", "%u"),
    ("Q", "%q"),
    ("am", "%P"),
    ("pm", "%P"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("Mon", "%b"),
    ("Dy", "%a"),
];
/// In writing, PostgreSQL pads these or puts them in capitals, which no pattern here can.
const FIELDS_TO_READ: &[(&str, &str)] =
    &[("MONTH", "%B"), ("MON", "%b"), ("DAY", "%A"), ("DY", "%a")];

pub(super) static FUNCTIONS: &[&Function] = &[&PATTERN];

/// Of a pattern, and the name of the function that is given it.
static PATTERN: Function = Function {
    name: "date_pattern",
    returns: type_of_first,
    body: |arguments, data_type| {
        on_columns(arguments, |columns| {
            let patterns = cast(&columns[0], &DataType::Utf8)?;
            let rows = patterns.as_string::<i32>().iter().zip(columns[1].as_string::<i32>());
            let each = rows.map(|(pattern, function)| {
                pattern
                    .zip(function)
                    .map(|(pattern, function)| translated(pattern, function))
                    .transpose()
            });
            Ok(cast(
                &(Arc::new(each.collect::<Result<StringArray>>()?)
                    as datafusion::arrow::array::ArrayRef),
                data_type,
            )?)
        })
    },
};

pub(super) fn translate(node: LogicalPlan) -> Result<LogicalPlan> {
    each_part(node, |mut expr, schema| {
        let Expr::ScalarFunction(call) = &mut expr else { return Ok(Transformed::no(expr)) };
        let name = call.func.name();
        if matches!(name, "to_char" | "to_date" | "to_time" | "to_unixtime")
            || name.starts_with("to_timestamp")
        {
            for pattern in call.args.iter_mut().skip(1) {
                if pattern.get_type(schema)?.is_string() {
                    in_place(pattern, |pattern| Ok(PATTERN.call([pattern, lit(name)])))?;
                }
            }
        }
        Ok(Transformed::yes(expr))
    })
}

fn translated(pattern: &str, function: &str) -> Result<String> {
    // The last two are `to_char`'s own, for a duration.
    if pattern.contains('%') || matches!(pattern, "pretty" | "ISO8601") {
        return Ok(pattern.into());
    }
    let fields = FIELDS_TO_READ.iter().filter(|_| function != "to_char").chain(FIELDS);
    let (mut rest, mut result) = (pattern, String::new());
    while let Some(next) = rest.chars().next() {
        let starts = |field: &str| match rest.get(..field.len()) {
            Some(start) if field == field.to_uppercase() => start.eq_ignore_ascii_case(field),
            start => start == Some(field),
        };
        let (length, text) = match fields.clone().find(|field| starts(field.0)) {
            Some((field, text)) if !starts("SSSS") => (field.len(), *text),
            _ if next == '"'
                && let Some((text, _)) = rest[1..].split_once('"') =>
            {
                (text.len() + 2, text)
            }
            _ if next == 'T' && rest[1..].starts_with("HH") || !next.is_ascii_alphabetic() => {
                (next.len_utf8(), &rest[..next.len_utf8()])
            }
            _ => {
                return exec_err!(
                    "{function}() does not know `{rest}` in the pattern '{pattern}'; write fields such as \
                     YYYY-MM-DD HH24:MI:SS, Mon and FMMonth, or such as %Y-%m-%d"
                );
            }
        };
        (result, rest) = (result + text, &rest[length..]);
    }
    Ok(result)
}
