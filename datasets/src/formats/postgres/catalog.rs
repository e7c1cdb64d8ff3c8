//! What the server tells of a table: its columns, their types in Arrow, and the order of its rows.

use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};
use percent_encoding::percent_decode_str;
use tokio_postgres::Client;
use tokio_postgres::types::{Kind, Type};

use super::{Fault, identifier};
use crate::notes::{Note, Weight};

/// A `numeric` that states no scale is a decimal up to this many places, and else a double.
const MAX_PLACES: i32 = 18;
const READABLE: &str = "relkind IN ('r', 'p', 'v', 'm', 'f')";

#[derive(Debug)]
pub(super) struct Relation {
    /// As SQL.
    pub name: String,
    /// What its rows are numbered by, as SQL. A view has nothing.
    pub order: Option<String>,
    pub columns: Vec<Stored>,
}

#[derive(Debug)]
pub(super) struct Stored {
    pub name: String,
    pub kind: Type,
    pub modifier: i32,
}

/// A column as it is read.
#[derive(Debug)]
pub(super) struct Column {
    pub field: Field,
    /// The SQL that gives it in the form that `decode` expects.
    pub sql: String,
}

pub(super) async fn tables(client: &Client) -> Result<Vec<String>, Fault> {
    let query = format!(
        "SELECT relname::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE {READABLE} AND pg_table_is_visible(c.oid) AND nspname = ANY (current_schemas(false)) ORDER BY relname"
    );
    Ok(client.query(&query, &[]).await?.iter().map(|row| row.get(0)).collect())
}

/// `wanted` is a name on the search path, or `schema.name`. Columns that the user may not read are left out.
pub(super) async fn describe(client: &Client, wanted: Option<&str>) -> Result<Relation, Fault> {
    let wanted = wanted.map(|name| percent_decode_str(name).decode_utf8_lossy());
    let query = format!(
        "SELECT c.oid, format('%I.%I', nspname, relname), relkind IN ('r', 'p', 'm') AND has_table_privilege(c.oid, 'SELECT')
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace,
           LATERAL (SELECT CASE WHEN pg_table_is_visible(c.oid) THEN relname::text END UNION ALL SELECT nspname || '.' || relname) own (name)
         WHERE {READABLE} AND lower(name) = lower($1) ORDER BY name <> $1 LIMIT 1"
    );
    let Some(found) = client.query_opt(&query, &[&wanted.as_deref()]).await? else {
        let cause = wanted.map_or("name one of its tables after a `#`".into(), |name| {
            format!("it has no table `{name}`")
        });
        return Err(format!(
            "{cause}; those on the search path are: {}",
            tables(client).await?.join(", ")
        )
        .into());
    };
    let (oid, name, has_places): (u32, String, bool) = (found.get(0), found.get(1), found.get(2));
    let query = "
        SELECT attname::text, has_column_privilege(attrelid, attnum, 'SELECT'), array_position(conkey, attnum)
        FROM pg_attribute LEFT JOIN pg_constraint ON conrelid = attrelid AND contype = 'p'
          AND NOT EXISTS (SELECT FROM pg_inherits, pg_class c WHERE inhparent = attrelid AND c.oid = attrelid AND relkind = 'r')
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let all: Vec<(String, bool, Option<i32>)> = client
        .query(query, &[&oid])
        .await?
        .iter()
        .map(|row| (identifier(row.get(0)), row.get(1), row.get(2)))
        .collect();
    let mut key: Vec<_> = all.iter().filter(|column| column.2.is_some()).collect();
    key.sort_by_key(|column| column.2);
    let order = match !key.is_empty() && key.iter().all(|column| column.1) {
        true => {
            Some(key.iter().map(|column| format!("t.{}", column.0)).collect::<Vec<_>>().join(", "))
        }
        false => has_places.then(|| "t.tableoid, t.ctid".into()),
    };
    let readable: Vec<&str> =
        all.iter().filter(|column| column.1).map(|column| &*column.0).collect();
    if readable.is_empty() {
        return Err(format!("permission is denied to read any column of {name}").into());
    }
    let statement = client.prepare(&format!("SELECT {} FROM {name}", readable.join(", "))).await?;
    let columns = statement.columns().iter().map(|column| Stored {
        name: column.name().into(),
        kind: column.type_().clone(),
        modifier: column.type_modifier(),
    });
    Ok(Relation { name, order, columns: columns.collect() })
}

fn base(kind: &Type) -> &Type {
    if let Kind::Domain(inner) = kind.kind() { base(inner) } else { kind }
}

/// The type that a value is sent in, and its type here. What has no like in Arrow comes as its text.
fn plain(kind: &Type) -> (&'static str, DataType) {
    match *kind {
        Type::BOOL => ("bool", DataType::Boolean),
        Type::INT2 => ("int2", DataType::Int16),
        Type::INT4 => ("int4", DataType::Int32),
        Type::INT8 | Type::OID => ("int8", DataType::Int64),
        Type::FLOAT4 => ("float4", DataType::Float32),
        Type::FLOAT8 => ("float8", DataType::Float64),
        Type::BYTEA => ("bytea", DataType::Binary),
        Type::DATE => ("date", DataType::Date32),
        Type::TIME => ("time", DataType::Time64(TimeUnit::Microsecond)),
        Type::TIMESTAMP => ("timestamp", DataType::Timestamp(TimeUnit::Microsecond, None)),
        Type::TIMESTAMPTZ => {
            ("timestamptz", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())))
        }
        Type::INTERVAL => ("interval", DataType::Interval(IntervalUnit::MonthDayNano)),
        _ => ("text", DataType::Utf8),
    }
}

impl Relation {
    /// The most that each of two integers is in any row.
    async fn largest(
        &self,
        client: &Client,
        exprs: [String; 2],
    ) -> Result<[Option<i32>; 2], Fault> {
        let row = client
            .query_one(
                &format!(
                    "SELECT max({})::int4, max({})::int4 FROM {} t",
                    exprs[0], exprs[1], self.name
                ),
                &[],
            )
            .await?;
        Ok([row.get(0), row.get(1)])
    }

    /// The digits and places of a `numeric`, from its type or else from its values. None if no decimal holds them.
    async fn digits(
        &self,
        client: &Client,
        stored: &Stored,
        is_list: bool,
    ) -> Result<Option<(u8, i8)>, Fault> {
        let (digits, places) = ((stored.modifier - 4) >> 16, (stored.modifier - 4) & 0xffff);
        if stored.modifier >= 4 && places <= digits && digits <= 38 {
            return Ok(Some((digits as u8, places as i8)));
        }
        // NaN and infinity have no scale.
        let name = identifier(&stored.name);
        let exprs = [
            "coalesce(scale(#), CASE WHEN # IS NOT NULL THEN 99 END)",
            "length(trunc(abs(#))::text)",
        ]
        .map(|template| match is_list {
            true => {
                format!(
                    "(SELECT max({}) FROM unnest(t.{name}) x)",
                    template.replace('#', "x::numeric")
                )
            }
            false => template.replace('#', &format!("t.{name}::numeric")),
        });
        let [places, whole] = self.largest(client, exprs).await?.map(Option::unwrap_or_default);
        Ok((places <= MAX_PLACES && places + whole <= 38).then_some((38, places as i8)))
    }

    pub async fn column(
        &self,
        client: &Client,
        stored: &Stored,
        notes: &mut Vec<Note>,
    ) -> Result<Column, Fault> {
        let (name, mut kind, mut depth) =
            (format!("t.{}", identifier(&stored.name)), base(&stored.kind), 0);
        if let Kind::Array(item) = kind.kind() {
            match self
                .largest(client, ["", "-"].map(|sign| format!("{sign}array_ndims({name})")))
                .await?
            {
                [Some(most), Some(least)] if most != -least => {
                    notes.push(Weight::Guess.on(
                        &stored.name,
                        "its arrays differ in their dimensions, so they are read as text",
                    ));
                }
                [most, _] => (kind, depth) = (base(item), most.unwrap_or(1)),
            }
        }
        let (sent, mut data_type) = match *kind {
            Type::NUMERIC | Type::MONEY => match self.digits(client, stored, depth > 0).await? {
                Some((digits, places)) => ("numeric", DataType::Decimal128(digits, places)),
                None => {
                    notes.push(Weight::Guess.on(&stored.name, format!("it has NaN, or more than {MAX_PLACES} places or 38 digits, so it is read as doubles")));
                    (
                        if depth > 0 { "numeric[]::float8" } else { "numeric::float8" },
                        DataType::Float64,
                    )
                }
            },
            _ => plain(kind),
        };
        (0..depth).for_each(|_| data_type = DataType::new_list(data_type.clone(), true));
        Ok(Column {
            field: Field::new(&stored.name, data_type, true),
            sql: format!("{name}::{sent}{}", if depth > 0 { "[]" } else { "" }),
        })
    }
}
