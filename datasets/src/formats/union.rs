//! The columns of a table whose parts differ.
//!
//! ```text
//! jan (item TEXT, amount INT),  feb (Amount DOUBLE, item TEXT, tax INT)   →   (item TEXT, amount DOUBLE, tax INT)
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::compute::can_cast_types;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;

use crate::files::{Partition, TableFiles};
use crate::notes::{Note, Weight, part_name};

/// Columns that are matched by name.
pub(super) struct Union {
    /// As they are first spelled.
    pub names: Vec<String>,
    /// For each part, where it has each of them.
    pub places: Vec<Vec<Option<usize>>>,
    /// They follow those.
    pub partitions: Vec<Partition>,
}

impl Union {
    pub fn of(parts: &TableFiles, headers: &[Vec<&str>], notes: &mut Vec<Note>) -> Result<Self> {
        let partitions =
            parts.partitions(|key| headers.iter().all(|header| header.contains(&key)))?;
        let (mut names, mut places) = (Vec::<String>::new(), Vec::new());
        let mut spellings: HashMap<String, Vec<usize>> = HashMap::new();
        for header in headers {
            let mut of_file = vec![None; names.len()];
            for (place, &name) in header.iter().enumerate() {
                if partitions.iter().any(|column| column.field.name() == name) {
                    notes.push(
                        Weight::Guess
                            .on(name, "only some files have it, so the folders give it for all"),
                    );
                    continue;
                }
                let alike = spellings.entry(name.to_lowercase()).or_default();
                let free = || alike.iter().copied().filter(|&at| of_file[at].is_none());
                let loose = || free().find(|&at| !header.contains(&&*names[at]));
                match free().find(|&at| names[at] == name).or_else(loose) {
                    Some(at) => of_file[at] = Some(place),
                    None => {
                        alike.push(names.len());
                        names.push(name.into());
                        of_file.push(Some(place));
                    }
                }
            }
            places.push(of_file);
        }
        for ((of_file, part), header) in places.iter_mut().zip(&parts.all).zip(headers) {
            of_file.resize(names.len(), None);
            for (name, _) in
                names.iter().zip(of_file).filter(|place| place.1.is_none() && !header.is_empty())
            {
                let note = Weight::Guess.on(name, "missing, and so NULL");
                notes.push(Note { part: part_name(&part.path, &parts.origin), ..note });
            }
        }
        Ok(Self { names, places, partitions })
    }

    /// The union of parts that have types, and its columns but for the partitions.
    pub fn typed(
        parts: &TableFiles,
        schemas: &[SchemaRef],
        notes: &mut Vec<Note>,
    ) -> Result<(Self, Schema)> {
        let headers: Vec<Vec<&str>> = schemas
            .iter()
            .map(|schema| schema.fields().iter().map(|field| &**field.name()).collect())
            .collect();
        let (union, mut fields) = (Self::of(parts, &headers, notes)?, Vec::new());
        for (at, name) in union.names.iter().enumerate() {
            let each = || {
                union
                    .places
                    .iter()
                    .zip(schemas)
                    .map(|(of_file, schema)| of_file[at].map(|at| schema.field(at)))
            };
            let mut present =
                each().zip(&parts.all).filter_map(|(field, part)| Some((field?, part)));
            let Some((first, _)) = present.next() else { continue };
            let mut field = first
                .clone()
                .with_nullable(each().any(|field| field.is_none_or(Field::is_nullable)));
            for (other, part) in present {
                let (ours, theirs) = (field.data_type(), other.data_type());
                let common = widened(ours, theirs).unwrap_or_else(|| {
                    let is_plain = |data_type: &DataType| {
                        !data_type.is_nested() && can_cast_types(data_type, &DataType::Utf8)
                    };
                    let (weight, outcome, common) = match is_plain(ours) && is_plain(theirs) {
                        true => (
                            Weight::Doubt,
                            "so it is read, sorted and compared as text",
                            DataType::Utf8,
                        ),
                        false => (Weight::Refusal, "and no type holds both", ours.clone()),
                    };
                    let note =
                        weight.on(name, format!("{theirs} here and {ours} before, {outcome}"));
                    notes.push(Note { part: part_name(&part.path, &parts.origin), ..note });
                    common
                });
                field.set_data_type(common);
            }
            fields.push(field);
        }
        Ok((union, Schema::new(fields)))
    }

    /// `own` and then the partitions.
    pub fn schema(&self, stored: &Schema) -> SchemaRef {
        let partitions = self.partitions.iter().map(|column| column.field.clone().into());
        Arc::new(Schema::new(stored.fields().iter().cloned().chain(partitions).collect::<Vec<_>>()))
    }
}

/// The digits before and after the point of an exact type.
fn digits(data_type: &DataType) -> Option<(i16, i16)> {
    use DataType::{Decimal32, Decimal64, Decimal128, Decimal256};
    match *data_type {
        Decimal32(all, places)
        | Decimal64(all, places)
        | Decimal128(all, places)
        | Decimal256(all, places) => Some((i16::from(all) - i16::from(places), places.into())),
        _ => data_type.is_integer().then_some((20, 0)),
    }
}

/// The type that holds the values of both.
pub fn widened(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let is_binary = |data_type: &DataType| {
        matches!(data_type, Binary | LargeBinary | BinaryView | FixedSizeBinary(_))
    };
    let item = |a: &Field, b: &Field| {
        Some(
            a.clone()
                .with_data_type(widened(a.data_type(), b.data_type())?)
                .with_nullable(a.is_nullable() || b.is_nullable()),
        )
    };
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => widened(values, other)?,
        _ if a.is_string() && b.is_string() => Utf8View,
        _ if is_binary(a) && is_binary(b) => Binary,
        _ if a.is_integer() && b.is_integer() && ![a, b].contains(&&UInt64) => Int64,
        _ if a.is_unsigned_integer() && b.is_unsigned_integer() => UInt64,
        _ if let Some((a, b)) = digits(a).zip(digits(b)) => match (a.0.max(b.0), a.1.max(b.1)) {
            (whole, places) if whole + places <= 38 => {
                Decimal128((whole + places) as u8, places as i8)
            }
            (whole, places) => Decimal256(
                u8::try_from(whole + places).ok().filter(|&digits| digits <= 76)?,
                places as i8,
            ),
        },
        _ if a.is_numeric() && b.is_numeric() => Float64,
        (Timestamp(a, zone), Timestamp(b, other)) => {
            Timestamp(*a.max(b), zone.clone().or(other.clone()))
        }
        (Date32 | Date64, time @ (Date64 | Timestamp(..)))
        | (time @ (Date64 | Timestamp(..)), Date32 | Date64) => time.clone(),
        (Time32(a), Time32(b)) => Time32(*a.max(b)),
        (Time32(a) | Time64(a), Time32(b) | Time64(b)) => Time64(*a.max(b)),
        (Duration(a), Duration(b)) => Duration(*a.max(b)),
        (List(a) | LargeList(a), List(b) | LargeList(b)) => List(item(a, b)?.into()),
        (Struct(a), Struct(b)) => {
            let merged = |field: &Arc<Field>| match (a.find(field.name()), b.find(field.name())) {
                (Some(a), Some(b)) => item(a.1, b.1),
                _ => Some(Field::clone(field).with_nullable(true)),
            };
            let added = b.iter().filter(|field| a.find(field.name()).is_none());
            Struct(a.iter().chain(added).map(merged).collect::<Option<Vec<_>>>()?.into())
        }
        _ => return None,
    })
}
