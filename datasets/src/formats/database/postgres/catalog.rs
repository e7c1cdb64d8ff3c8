//! What the server tells of a table: its columns, their types in Arrow, and the order of its rows.

use datafusion::arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};
use percent_encoding::percent_decode_str;
use tokio_postgres::types::{Kind, Type};
use tokio_postgres::{Client, Column as Stored};

use super::{Fault, Postgres};
use crate::files::address::as_query;
use crate::formats::database::{Column, Listed, Needs, Relation, identifier};
use crate::notes::{Note, Reliance, Weight};

/// A `numeric` that states no scale is a decimal up to this many places, and else a double.
const MAX_PLACES: i32 = 18;
const IGNORES_CASE: &str =
    "the database ignores its letter case, but here that counts; compare and group by lower(…)";
const READABLE: &str = "relkind IN ('r', 'p', 'v', 'm', 'f')";

/// A table or view in the catalog.
pub(super) struct Found {
    oid: u32,
    /// As SQL.
    pub name: String,
    /// Whether its rows have places in storage that can be read.
    has_places: bool,
    /// Whether it was emptied or rewritten since the snapshot was taken.
    is_replaced: bool,
}

pub(super) async fn tables(client: &Client) -> Result<Vec<Listed>, Fault> {
    let query = format!(
        "SELECT nspname::text, relname::text, pg_table_is_visible(c.oid) AND nspname = ANY (current_schemas(false))
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
         WHERE {READABLE} AND nspname NOT IN ('pg_catalog', 'information_schema') ORDER BY relname"
    );
    Ok(client
        .query(&query, &[])
        .await?
        .iter()
        .map(|row| Listed { schema: row.get(0), name: row.get(1), is_visible: row.get(2) })
        .collect())
}

/// `wanted` is a name on the search path, or `schema.name`.
pub(super) async fn find(client: &Client, wanted: &str) -> Result<Option<Found>, Fault> {
    let query = format!(
        "SELECT c.oid, format('%I.%I', nspname, relname), relkind IN ('r', 'p', 'm') AND has_table_privilege(c.oid, 'SELECT'),
           relfilenode <> 0 AND relfilenode IS DISTINCT FROM pg_relation_filenode(c.oid)
         FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace,
           LATERAL (SELECT CASE WHEN pg_table_is_visible(c.oid) THEN relname::text END UNION ALL SELECT nspname || '.' || relname) known (name)
         WHERE {READABLE} AND lower(name) = lower($1) ORDER BY name <> $1 LIMIT 1"
    );
    let found =
        client.query_opt(&query, &[&percent_decode_str(wanted).decode_utf8_lossy()]).await?;
    Ok(found.map(|row| Found {
        oid: row.get(0),
        name: row.get(1),
        has_places: row.get(2),
        is_replaced: row.get(3),
    }))
}

/// The columns that the user may read, as SQL, and the order of the rows.
async fn layout(client: &Client, table: &Found) -> Result<(String, Option<String>), Fault> {
    let query = "
        SELECT attname::text, has_column_privilege(attrelid, attnum, 'SELECT'), array_position(conkey, attnum)
        FROM pg_attribute LEFT JOIN pg_constraint ON conrelid = attrelid AND contype = 'p'
          AND NOT EXISTS (SELECT FROM pg_inherits, pg_class c WHERE inhparent = attrelid AND c.oid = attrelid AND relkind = 'r')
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum";
    let all: Vec<(String, bool, Option<i32>)> = client
        .query(query, &[&table.oid])
        .await?
        .iter()
        .map(|row| (format!("t.{}", identifier(row.get(0))), row.get(1), row.get(2)))
        .collect();
    let mut key: Vec<_> = all.iter().filter(|column| column.2.is_some()).collect();
    key.sort_by_key(|column| column.2);
    let order = match !key.is_empty() && key.iter().all(|column| column.1) {
        true => Some(key.iter().map(|column| &*column.0).collect::<Vec<_>>().join(", ")),
        false => table.has_places.then(|| "t.tableoid, t.ctid".into()),
    };
    let readable: Vec<&str> =
        all.iter().filter(|column| column.1).map(|column| &*column.0).collect();
    if readable.is_empty() {
        return Err(format!("permission is denied to read any column of {}", table.name).into());
    }
    Ok((readable.join(", "), order.map(|keys| format!("ORDER BY {keys}"))))
}

/// Columns that the user may not read are left out.
pub(super) async fn describe(
    server: &Postgres,
    wanted: &str,
    needs: &Needs,
) -> Result<Option<Relation>, Fault> {
    let client = &server.connection.client;
    let (name, (readable, order)) = match as_query(wanted) {
        Some(query) => (query, ("*".into(), None)),
        None => match find(client, wanted).await? {
            Some(table) if table.is_replaced => return Err("it changed while it was read".into()),
            Some(table) => (table.name.clone(), layout(client, &table).await?),
            None => return Ok(None),
        },
    };
    let statement = server
        .attempt(async { Ok(client.prepare(&format!("SELECT {readable} FROM {name} t")).await?) })
        .await?;
    let (survey, mut columns, mut notes) =
        (Survey { server, relation: &name }, Vec::new(), Vec::new());
    for stored in statement.columns() {
        columns.push(survey.column(stored, needs.has(stored.name()), &mut notes).await?);
    }
    notes.extend(survey.collations(statement.columns()).await?);
    let stored_types = statement
        .columns()
        .iter()
        .map(|stored| format!("{} {},", stored.name(), stored.type_().oid()))
        .collect();
    Ok(Some(Relation { name, order, columns, notes, stored_types }))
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

/// Asks the server what the types alone do not tell.
struct Survey<'a> {
    server: &'a Postgres,
    relation: &'a str,
}

impl Survey<'_> {
    /// The most that each of some integers is in any row. If a row cannot be computed, only reading the column is an error.
    async fn largest<const N: usize>(&self, exprs: [String; N]) -> [Option<i32>; N] {
        let query = format!(
            "SELECT {} FROM {} t",
            exprs.map(|expr| format!("max({expr})::int4")).join(", "),
            self.relation
        );
        let row = self
            .server
            .attempt(async { Ok(self.server.connection.client.query_one(&query, &[]).await?) })
            .await;
        std::array::from_fn(|at| row.as_ref().ok()?.get(at))
    }

    /// Notes on the columns of text that are not ordered or compared by their bytes. A union has the collation of its first part.
    async fn collations(&self, all: &[Stored]) -> Result<Vec<Note>, Fault> {
        let texts: Vec<&Stored> = all
            .iter()
            .filter(|stored| {
                let kind = base(stored.type_());
                let item = if let Kind::Array(item) = kind.kind() { base(item) } else { kind };
                [Type::TEXT, Type::VARCHAR, Type::BPCHAR].contains(item)
            })
            .collect();
        let probe = |stored: &&Stored| {
            let column = identifier(stored.name());
            format!(
                "(SELECT CASE WHEN c IN ('A', 'a ') THEN 2 WHEN c < 'B' THEN 1 END FROM ((SELECT t.{column}::text c FROM {} t LIMIT 0) UNION ALL SELECT 'a') u)",
                self.relation
            )
        };
        let query = format!("SELECT {}", texts.iter().map(probe).collect::<Vec<_>>().join(", "));
        let row = self
            .server
            .attempt(async { Ok(self.server.connection.client.query_one(&query, &[]).await?) })
            .await?;
        let note = |(at, stored): (usize, &&Stored)| match row.get::<_, Option<i32>>(at)? {
            1 => Some(Reliance::Collation.on(stored.name())),
            _ => Some(Weight::Doubt.on(stored.name(), IGNORES_CASE)),
        };
        Ok(texts.iter().enumerate().filter_map(note).collect())
    }

    /// The digits and places of a `numeric` that states none, from its values. None if no decimal holds them.
    async fn digits(&self, stored: &Stored, is_list: bool) -> Option<(u8, i8)> {
        // NaN and infinity have no scale.
        let name = identifier(stored.name());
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
        let [places, whole] = self.largest(exprs).await.map(Option::unwrap_or_default);
        (places <= MAX_PLACES && places + whole <= 38).then_some((38, places as i8))
    }

    /// A column whose type would take a scan to find is text, unless the statement `is_in_need` of it.
    async fn column(
        &self,
        stored: &Stored,
        is_in_need: bool,
        notes: &mut Vec<Note>,
    ) -> Result<Column, Fault> {
        let (label, mut kind, mut depth) = (stored.name(), base(stored.type_()), 0);
        let name = format!("t.{}", identifier(label));
        if let (Kind::Array(item), true) = (kind.kind(), is_in_need) {
            let exprs = ["array_ndims(#)", "-array_ndims(#)", "abs(array_lower(#, 1) - 1)"];
            let [most, least, shift] =
                self.largest(exprs.map(|expr| expr.replace('#', &name))).await;
            if most != least.map(|least| -least) {
                notes.push(
                    Weight::Guess.on(
                        label,
                        "its arrays differ in their dimensions, so they are read as text",
                    ),
                );
            } else {
                (kind, depth) = (base(item), most.unwrap_or(1));
                notes.extend((shift > Some(0)).then(|| {
                    Weight::Doubt.on(
                        label,
                        "some of its arrays start at another index than 1, but here all start at 1",
                    )
                }));
            }
        }
        let (digits, places) =
            ((stored.type_modifier() - 4) >> 16, (stored.type_modifier() - 4) & 0xffff);
        let (sent, mut data_type) = match *kind {
            Type::NUMERIC if stored.type_modifier() >= 4 && places <= digits && digits <= 38 => {
                ("numeric", DataType::Decimal128(digits as u8, places as i8))
            }
            Type::NUMERIC | Type::MONEY if is_in_need => match self.digits(stored, depth > 0).await
            {
                Some((digits, places)) => ("numeric", DataType::Decimal128(digits, places)),
                None => {
                    notes.push(Weight::Guess.on(label, format!("it has NaN, or more than {MAX_PLACES} places or 38 digits, so it is read as doubles")));
                    (
                        if depth > 0 { "numeric[]::float8" } else { "numeric::float8" },
                        DataType::Float64,
                    )
                }
            },
            _ => plain(kind),
        };
        let family = match kind.kind() {
            Kind::Enum(_) => "enum",
            Kind::Composite(_) => "record",
            _ => kind.name(),
        };
        let reliances = Reliance::of_type(family, data_type.is_decimal());
        notes.extend(reliances.iter().map(|reliance| reliance.on(label)));
        notes.extend((family == "citext").then(|| Weight::Doubt.on(label, IGNORES_CASE)));
        (0..depth).for_each(|_| data_type = DataType::new_list(data_type.clone(), true));
        let sql = match *kind {
            // A cast would add `/32` to a host's address.
            Type::INET if depth == 0 => format!("abbrev({name})"),
            _ => format!("{name}::{sent}{}", if depth > 0 { "[]" } else { "" }),
        };
        Ok(Column { field: Field::new(label, data_type, true), sql, is_comparable: true })
    }
}
