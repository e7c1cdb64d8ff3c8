"""Two small tables with the values at the edges of each type, in memory and in files."""

import csv
import random
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq

import shapql

ROWS = 12
NAN, INF = float("nan"), float("inf")


def decimals(text):
    return [Decimal(word) for word in text.split()]


def times(text, zone=None):
    return [datetime.fromisoformat(word).replace(tzinfo=zone) for word in text.split()]


DAYS = "0001-01-01 1969-12-31 2024-01-01 2024-02-29 2024-03-10 9999-12-31"
MOMENTS = "2024-01-01T00:00:00 2024-01-01T12:00:00 2024-02-29T23:59:59 2024-03-10T07:00:00"

# Each column's type in Arrow and in SQL, and its values.
COLUMNS = {
    "i8": (pa.int8(), "TINYINT", [-128, -1, 0, 1, 2, 3, 7, 127]),
    "i32": (pa.int32(), "INT", [-(2**31), -7, 0, 1, 2, 3, 50000, 2**24 + 1, 2**31 - 1]),
    "i64": (pa.int64(), "BIGINT", [-(2**63), -3, 0, 1, 2, 7, 255, 2**53 + 1, 2**63 - 1]),
    "u8": (pa.uint8(), "TINYINT UNSIGNED", [0, 1, 2, 3, 128, 255]),
    "u32": (pa.uint32(), "INT UNSIGNED", [0, 1, 2, 7, 2**31, 2**32 - 1]),
    "u64": (pa.uint64(), "BIGINT UNSIGNED", [0, 1, 3, 2**53 + 1, 2**63, 2**64 - 1]),
    "cents": (pa.decimal128(9, 2), "DECIMAL(9, 2)", decimals("-8.2 0 .07 1 2.54 8.2 4567.89")),
    "rate": (pa.decimal128(12, 5), "DECIMAL(12, 5)", decimals("-.005 0 .07 1.005 2.53999 2.545 3")),
    "wide": (
        pa.decimal128(30, 4),
        "DECIMAL(30, 4)",
        decimals("-1 .0001 2 8.2 9007199254740993 12345678901234567890123"),
    ),
    "f32": (pa.float32(), "REAL", [NAN, -0.0, 0.0, 0.1, 0.5, 2.0, 2.0**24]),
    "f64": (pa.float64(), "DOUBLE", [NAN, -INF, -2.25, -0.0, 0.0, 1e-20, 0.1, 0.5, 2.0, 8.2, INF]),
    "day": (pa.date32(), "DATE", [date.fromisoformat(word) for word in DAYS.split()]),
    "secs": (pa.timestamp("s"), "TIMESTAMP(0)", times(f"{MOMENTS} 9999-12-31T23:59:59")),
    "micros": (
        pa.timestamp("us"),
        "TIMESTAMP(6)",
        times(f"{MOMENTS} 0001-01-01T00:00:00 1969-12-31T23:59:59.5 2024-01-01T12:00:00.5"),
    ),
    "nanos": (pa.timestamp("ns"), "TIMESTAMP", times(f"{MOMENTS} 2024-01-01T12:00:00.5")),
    "zoned": (pa.timestamp("us", "America/New_York"), "TIMESTAMPTZ", times(MOMENTS, UTC)),
    "word": (pa.string(), "TEXT", ["a", "A", "ab", "a_b", "a%", "a.b", "é", "b\\c", "z" * 80]),
    "numeral": (pa.string(), "TEXT", ["-1", "2", "9", "10", "300", "70000"]),
    "flag": (pa.bool_(), "BOOLEAN", [True, False]),
}


def table(draw: random.Random):
    """Some columns are sorted or nearly constant, so that statistics can prune their row groups."""
    columns = {"id": pa.array(range(1, ROWS + 1))}
    for name, (arrow, _, values) in COLUMNS.items():
        places = draw.sample(range(len(values) + 1), draw.choice([2, 3, len(values)]))
        places = draw.choices(places, k=ROWS)
        places = draw.choice([places, sorted(places)])
        columns[name] = pa.array([[*values, None][place] for place in places], arrow)
    return pa.table(columns)


def in_memory(tables, _):
    session = shapql.Session(threads=2)
    for name, rows in tables.items():
        session.register(name, pa.Table.from_batches(rows.to_batches(5)))
    return session


def in_parquet(tables, folder):
    session = shapql.Session(threads=2)
    for name, rows in tables.items():
        (folder / name).mkdir()
        for start in range(0, ROWS, 4):
            pq.write_table(
                rows.slice(start, 4),
                folder / name / f"{start:02}.parquet",
                row_group_size=2,
                write_page_index=start == 0,
            )
        session.register(name, folder / name)
    return session


def in_csv(tables, folder):
    """A CSV file has no narrow types, so a view casts what the reader has made of each column."""
    session = shapql.Session(
        threads=2, csv={"text": "wide", "t_file.text": "numeral", "u_file.text": "numeral"}
    )
    casts = ", ".join(f"CAST({name} AS {sql}) AS {name}" for name, (_, sql, _) in COLUMNS.items())
    for name, rows in tables.items():
        with open(folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
            lines = (row.values() for row in rows.to_pylist())
            csv.writer(file).writerows([rows.column_names, *lines])
        session.register(f"{name}_file", folder / f"{name}.csv")
        session.sql(f"CREATE VIEW {name} AS SELECT id, {casts} FROM {name}_file")
    return session


STORES = [in_memory, in_parquet, in_csv]
