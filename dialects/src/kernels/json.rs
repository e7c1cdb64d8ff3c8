//! JSON, which is held as text.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use serde_json::Value;
use shapql_plans::function::{Function, on_columns};

use super::{of_two_texts, texts};

pub(super) static FUNCTIONS: &[&Function] = &[&AT, &MEMBER, &TEXT, &LENGTH];

/// `(json, path)`: the JSON at a path such as `$.items[0].name`, or at a bare key.
static AT: Function = Function {
    name: "json_at",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let found = of_two_texts(columns, |_, json, path| {
                let (whole, steps) = (parsed(json)?, steps(path)?);
                Ok(steps
                    .iter()
                    .try_fold(&whole, |value, (step, is_index)| member(value, step, *is_index))
                    .map(Value::to_string))
            });
            Ok(Arc::new(StringArray::from(found?)))
        })
    },
};

/// `(json, key or place)`. Places count from 0, or from the end if they are negative.
static MEMBER: Function = Function {
    name: "json_member",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let is_index = columns[1].data_type().is_integer();
            let found = of_two_texts(columns, |_, json, step| {
                Ok(member(&parsed(json)?, step, is_index).map(Value::to_string))
            });
            Ok(Arc::new(StringArray::from(found?)))
        })
    },
};

/// `(json)`: a string without its quotes, NULL for `null`, and all else as it is.
static TEXT: Function = Function {
    name: "json_text",
    returns: |_| DataType::Utf8,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            let text = |value: Value| match value {
                Value::Null => None,
                Value::String(text) => Some(text),
                other => Some(other.to_string()),
            };
            Ok(Arc::new(StringArray::from(each(&columns[0], text)?)))
        })
    },
};

/// `(json)`: the length of an array, and else NULL.
static LENGTH: Function = Function {
    name: "json_length",
    returns: |_| DataType::Int64,
    body: |arguments, _| {
        on_columns(arguments, |columns| {
            Ok(Arc::new(Int64Array::from(each(&columns[0], |value| {
                Some(value.as_array()?.len() as i64)
            })?)))
        })
    },
};

fn parsed(json: &str) -> Result<Value> {
    serde_json::from_str(json).map_err(|cause| {
        exec_datafusion_err!("`{}` is no JSON: {cause}", json.chars().take(60).collect::<String>())
    })
}

fn each<T>(column: &ArrayRef, of_value: impl Fn(Value) -> Option<T>) -> Result<Vec<Option<T>>> {
    texts(column)?
        .iter()
        .map(|json| Ok(json.map(parsed).transpose()?.and_then(&of_value)))
        .collect()
}

fn member<'a>(value: &'a Value, step: &str, is_index: bool) -> Option<&'a Value> {
    if !is_index {
        return value.get(step);
    }
    let (items, place) = (value.as_array()?, step.parse::<i64>().ok()?);
    items.get(usize::try_from(if place < 0 { place + items.len() as i64 } else { place }).ok()?)
}

/// The keys and places of a path, each with whether it is a place.
fn steps(path: &str) -> Result<Vec<(&str, bool)>> {
    let Some(mut rest) = path.strip_prefix('$') else { return Ok(vec![(path, false)]) };
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let quoted = [(".\"", "\""), ("[\"", "\"]"), ("['", "']")]
            .into_iter()
            .find_map(|(open, close)| rest.strip_prefix(open)?.split_once(close));
        let place = || {
            rest.strip_prefix('[')?
                .split_once(']')
                .filter(|(place, _)| place.parse::<i64>().is_ok())
        };
        let key = || {
            rest.strip_prefix('.')
                .map(|after| after.split_at(after.find(['.', '[']).unwrap_or(after.len())))
                .filter(|(key, _)| !key.is_empty() && !key.contains('*'))
        };
        let Some(((step, after), is_index)) = quoted
            .map(|step| (step, false))
            .or_else(|| Some((place()?, true)))
            .or_else(|| Some((key()?, false)))
        else {
            return exec_err!(
                "the JSON path `{path}` is not covered: it may have only keys and places, as in $.items[0].name"
            );
        };
        steps.push((step, is_index));
        rest = after;
    }
    Ok(steps)
}
