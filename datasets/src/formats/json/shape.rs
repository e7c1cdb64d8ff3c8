//! Finds the type of each column of a JSON file: the narrowest that holds its value in every object.
//!
//! ```text
//! {"a": 1}, {"a": 2.5}   →   a double          {"a": 1}, {"a": [1]}   →   text, with the list as JSON
//! ```

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field};
use serde_json::{Map, Value};

use super::objects::NOT_FINITE;
use crate::formats::csv::{CsvOptions, Reading, Texts};
use crate::notes::{Note, Weight, quoted};
use crate::quoting::identifier;

#[derive(Default, PartialEq)]
enum Shape {
    #[default]
    Null,
    Boolean,
    Integer,
    Double,
    Text,
    List(Box<Shape>),
    Object(Vec<(String, Shape)>),
}

impl Shape {
    /// Widens it to hold `value`. Only a list or an object beside something else does not fit.
    fn widen(&mut self, value: &Value) -> bool {
        let shape = match value {
            Value::Null => return true,
            Value::Bool(_) => Self::Boolean,
            Value::Number(number) if number.is_i64() => Self::Integer,
            // An identifier too long for an integer is text, since a double would round it.
            Value::Number(number)
                if number.as_f64().is_some_and(|size| (9e18..1e25).contains(&size.abs())) =>
            {
                Self::Text
            }
            Value::Number(_) => Self::Double,
            Value::String(text) if NOT_FINITE.contains(&&**text) => Self::Double,
            Value::String(_) => Self::Text,
            Value::Array(_) => Self::List(Box::default()),
            Value::Object(_) => Self::Object(Vec::new()),
        };
        // The first value sets the shape, and `shape` is then Null, which fits anything.
        let shape = if *self == Self::Null { std::mem::replace(self, shape) } else { shape };
        match (&mut *self, value) {
            (Self::List(item), Value::Array(items)) => {
                return items.iter().all(|element| item.widen(element));
            }
            (Self::Object(known), Value::Object(fields)) => {
                return fields.iter().all(|(name, value)| {
                    let at = known.iter().position(|field| field.0 == *name).unwrap_or(known.len());
                    known.extend((at == known.len()).then(|| (name.clone(), Self::Null)));
                    known[at].1.widen(value)
                });
            }
            (Self::List(_) | Self::Object(_), _) | (_, Value::Array(_) | Value::Object(_)) => {
                return false;
            }
            (known, _) if shape == Self::Null || *known == shape => {}
            (Self::Integer | Self::Double, _) if matches!(shape, Self::Integer | Self::Double) => {
                *self = Self::Double
            }
            _ => *self = Self::Text,
        }
        true
    }

    fn data_type(&self) -> DataType {
        match self {
            Self::Null => DataType::Null,
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::Double => DataType::Float64,
            Self::Text => DataType::Utf8,
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Object(fields) => DataType::Struct(
                fields
                    .iter()
                    .map(|field| Field::new(&field.0, field.1.data_type(), true))
                    .collect(),
            ),
        }
    }
}

#[derive(Default)]
struct Column {
    name: String,
    shape: Shape,
    /// Whether no shape holds its values, so that they are read as their JSON.
    is_mixed: bool,
    texts: Texts,
    /// How many values are numbers, and how many are neither numbers nor null.
    numbers: usize,
    others: usize,
    /// The first of those others, with its part and line.
    other: Option<(String, Option<String>, usize)>,
    /// The first integer that a double would round.
    long_integer: Option<i64>,
}

#[derive(Default)]
pub(super) struct Columns {
    all: Vec<Column>,
    places: HashMap<String, usize>,
    objects: usize,
    of_only_object: Option<Note>,
}

/// A note if the object looks like a whole table: an answer of a web API, or what pandas writes by default.
fn note_on_rows_inside(fields: &Map<String, Value>) -> Option<Note> {
    let list_of = |is_row: fn(&Value) -> bool| {
        let has_rows = |items: &Vec<Value>| items.len() > 1 && items.iter().all(is_row);
        fields.iter().find(|(_, value)| value.as_array().is_some_and(has_rows))
    };
    let first = fields.values().next()?.as_object().filter(|first| first.len() > 1);
    let is_like_first = |value: &Value| {
        first.zip(value.as_object()).is_some_and(|(first, other)| first.keys().eq(other.keys()))
    };
    let advice = match list_of(Value::is_object) {
        Some((name, _)) => {
            format!("`SELECT unnest(unnest({})) FROM …` gives the rows inside it", identifier(name))
        }
        None if list_of(Value::is_array).is_some() || fields.values().all(is_like_first) => {
            "save a table as an array of objects, as pandas does with orient='records'".into()
        }
        None => return None,
    };
    Some(Weight::Doubt.note(format!("it is one object, and so one row; {advice}")))
}

impl Columns {
    /// Marks in `seen` the columns that the object has.
    pub fn add(
        &mut self,
        fields: &Map<String, Value>,
        (part, line): (&Option<String>, usize),
        seen: &mut Vec<bool>,
    ) {
        self.objects += 1;
        self.of_only_object = (self.objects == 1).then(|| note_on_rows_inside(fields)).flatten();
        for (name, value) in fields {
            let at = self.places.get(name).copied().unwrap_or_else(|| {
                self.places.insert(name.clone(), self.all.len());
                self.all.push(Column { name: name.clone(), ..Column::default() });
                self.all.len() - 1
            });
            seen.resize(seen.len().max(at + 1), false);
            seen[at] = true;
            let column = &mut self.all[at];
            column.is_mixed = column.is_mixed || !column.shape.widen(value);
            column.numbers += usize::from(value.is_number());
            let is_rounded = |&integer: &i64| integer as f64 as i128 != i128::from(integer);
            column.long_integer = column.long_integer.or(value.as_i64().filter(is_rounded));
            value.as_str().into_iter().for_each(|text| column.texts.add(text, line));
            if !value.is_number() && !value.is_null() {
                column.others += 1;
                column
                    .other
                    .get_or_insert_with(|| (quoted(&value.to_string()), part.clone(), line));
            }
        }
    }

    pub fn fields(&self, seen: &[bool]) -> Vec<Field> {
        let field = |column: &Column| {
            Field::new(
                &column.name,
                if column.is_mixed { DataType::Utf8 } else { column.shape.data_type() },
                true,
            )
        };
        self.all.iter().zip(seen).filter(|column| *column.1).map(|column| field(column.0)).collect()
    }

    /// Of the columns of text that hold numbers or times.
    pub fn readings(&self, options: &CsvOptions) -> Vec<(String, Reading)> {
        let texts =
            self.all.iter().filter(|column| column.shape == Shape::Text && !column.is_mixed);
        Texts::readings(
            texts.map(|column| (&*column.name, &column.texts, column.numbers > 0)),
            options,
        )
    }

    pub fn mixed(&self) -> Vec<&str> {
        self.all.iter().filter(|column| column.is_mixed).map(|column| &*column.name).collect()
    }

    /// Of the keys of one file that differ only in their letter case.
    pub fn notes_on_keys(&self, seen: &[bool]) -> Vec<Note> {
        let mut spellings = HashMap::<String, Vec<&str>>::new();
        for (column, _) in self.all.iter().zip(seen).filter(|column| *column.1) {
            spellings.entry(column.name.to_lowercase()).or_default().push(&column.name);
        }
        let note = |names: Vec<&str>| {
            Weight::Doubt.on(
                names[0],
                format!(
                    "the key is also spelled `{}`, which is another column",
                    names[1..].join("`, `")
                ),
            )
        };
        spellings.into_values().filter(|names| names.len() > 1).map(note).collect()
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let doubles =
            self.all.iter().filter(|column| column.shape == Shape::Double && !column.is_mixed);
        let rounded = doubles.filter_map(|column| {
            let text = format!(
                "it has fractions, so it is a double, which rounds {}",
                column.long_integer?
            );
            Some(Weight::Doubt.on(&column.name, text))
        });
        self.notes_on_texts().chain(rounded).chain(self.of_only_object.clone())
    }

    fn notes_on_texts(&self) -> impl Iterator<Item = Note> {
        self.all.iter().filter(|column| column.is_mixed || column.shape == Shape::Text).map(|column| {
            let Some((cell, part, line)) = &column.other else {
                let text = "it has a number of 19 to 25 digits, which may be an identifier, so it sorts and compares as text (CAST makes numbers)";
                return Weight::Doubt.on(&column.name, text);
            };
            let (weight, text) = match column.numbers {
                _ if column.is_mixed => (Weight::Guess, "its type varies, so it is text, with lists and objects as JSON".into()),
                0 => (Weight::Cause, format!("text, since line {line} has {cell}")),
                numbers => (
                    if numbers >= column.others { Weight::Doubt } else { Weight::Guess },
                    format!("line {line} has {cell} among numbers, so it sorts and compares as text (TRY_CAST makes numbers)"),
                ),
            };
            Note { part: part.clone().filter(|_| !column.is_mixed), ..weight.on(&column.name, text) }
        })
    }
}
