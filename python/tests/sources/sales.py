"""One table for every source to hold, and the explanations that must not depend on the source."""

from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import shapql

NAMES = ["id", "shop", "day", "amount"]
ROWS = [
    (n, [None, "Harbour", "Plaza, Süd", 'The "Bay"'][n % 4], date(2024, 1 + n % 2, n), n * 2.25)
    for n in range(1, 13)
]
STATEMENTS = [
    "EXPLAIN SHAPLEY (EXACT) SELECT shop, MAX(amount) FROM t GROUP BY shop",
    "EXPLAIN SHAPLEY (TOP 2) SELECT SUM(amount) FROM t WHERE id > 3 AND shop = 'Harbour'",
    "EXPLAIN BANZHAF SELECT DISTINCT a.shop FROM t a JOIN t b ON a.id = b.id + 4",
    "EXPLAIN SHAPLEY (CHANGE (t FROM day < '2024-02-01' TO day >= '2024-02-01' BY shop)) "
    "SELECT AVG(amount) FROM t",
    "SELECT * FROM with_row_id('t') WHERE day > '2024-01-05' ORDER BY row_id",
    "SELECT COUNT(*) FROM t",
]


def table(rows=ROWS):
    return pa.table(list(zip(*rows, strict=True)), names=NAMES)


def rows_of(source, sql="SELECT * EXCLUDE (row_id) FROM with_row_id('t') t ORDER BY t.row_id"):
    return [tuple(row.values()) for row in shapql.sql(sql, t=source).to_arrow().to_pylist()]


def assert_like_parquet(source, rows=ROWS):
    pq.write_table(table(rows), "same.parquet")
    for sql in STATEMENTS:
        expected = shapql.sql(sql, t="same.parquet").to_dicts()
        assert expected and shapql.sql(sql, t=source).to_dicts() == expected, sql


def assert_refused(source, message):
    with pytest.raises(shapql.Error, match=message) as caught:
        rows_of(source)
    assert caught.value.kind == "data"
