"""Every line of the dialects' table against its own system: DuckDB, and a real PostgreSQL."""

import math
import os
from collections import Counter
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from itertools import combinations

import duckdb
import psycopg2
import pyarrow as pa
import pytest
from calls import ROWS, calls, create_table, lines

import shapql

ADDRESS = os.environ.get("SHAPQL_POSTGRES")


def plain(value):
    """A value without what only depends on the client."""
    if isinstance(value, pa.MonthDayNano):
        days = 30 * value.months + 5 * int(value.months / 12) + value.days
        value = timedelta(days, microseconds=value.nanoseconds // 1000)
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(timezone.utc).replace(tzinfo=None)
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    return list(map(plain, value)) if isinstance(value, list) else value


def same(ours, theirs, slack=1e-12):
    ours, theirs = plain(ours), plain(theirs)
    if all(type(value) in (int, float, Decimal) for value in (ours, theirs)):
        both_nan = math.isnan(ours) and math.isnan(theirs)
        return both_nan or math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=slack)
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(same, ours, theirs))
    return ours == theirs


def in_duckdb():
    connection = duckdb.connect(config={"threads": 1})
    connection.execute(f"SET TimeZone = 'UTC'; {create_table()}")

    def run(query):
        try:
            return pa.table(connection.sql(query)).column(0).to_pylist()
        except (duckdb.Error, OSError):
            return None

    return run


def in_postgresql():
    if not ADDRESS:
        pytest.skip("run under tests/with-postgres")
    connection = psycopg2.connect(ADDRESS)
    connection.autocommit = True
    cursor = connection.cursor()
    # JSON and intervals as shapql gives them.
    as_text = psycopg2.extensions.new_type((114, 3802), "JSON", lambda text, _: text)
    psycopg2.extensions.register_type(as_text, cursor)
    cursor.execute("SET TimeZone = 'UTC'; " + create_table().replace("TABLE", "TEMP TABLE", 1))

    def run(query):
        try:
            cursor.execute(query)
        except psycopg2.Error:
            return None
        return [row[0] for row in cursor.fetchall()]

    return run


def compare(call, theirs, session):
    """What differs, or None if the system refuses the call. Rows that it fails on are skipped."""
    query = f"SELECT {call} AS v FROM t GROUP BY id % 3 ORDER BY id % 3"
    if (expected := theirs(query)) is None or "(" not in call or " AS " in call:
        query = f"SELECT {call} AS v FROM t ORDER BY id"
        expected = theirs(query)
    if expected is None:
        ids = [row for row in range(ROWS) if theirs(f"SELECT {call} FROM t WHERE id = {row}")]
        query = f"SELECT {call} AS v FROM t WHERE id IN ({str(ids)[1:-1]}) ORDER BY id"
        if not ids or (expected := theirs(query)) is None:
            return None
    try:
        found = session.sql(query).to_arrow().column(0).to_pylist()
    except shapql.Error as error:
        return [f"{call}: {error}"]
    # DuckDB cuts a quantile of decimals to their places.
    slack = 1e-3 if "decimal" in call and ("_cont" in call or "median" in call) else 1e-12
    pairs = zip(found, expected, strict=True)
    return [
        f"{call}: {ours!r}, not {right!r}" for ours, right in pairs if not same(ours, right, slack)
    ][:2]


@pytest.mark.parametrize(
    ("dialect", "system"), [("duckdb", in_duckdb), ("postgresql", in_postgresql)]
)
def test_each_line_gives_what_its_system_gives(dialect, system):
    theirs, session = system(), shapql.Session(dialect=dialect)
    session.sql(create_table())
    faults, compared, never_run = [], 0, []
    for names, kinds in lines(dialect[0].upper()):
        outcomes = [compare(call, theirs, session) for name in names for call in calls(name, kinds)]
        ran = [outcome for outcome in outcomes if outcome is not None]
        faults += [fault for outcome in ran for fault in outcome][:3]
        compared += len(ran)
        never_run += names * (bool(outcomes) and not ran)
    print(compared, "calls compared")
    assert not faults, "\n".join(faults)
    assert not never_run, f"the system has no {never_run}"


ROWS_OF_U = [(1, 30, 5), (2, 10, 7), (3, 30, 2), (4, None, 9), (5, 20, 4), (6, 30, 1), (7, 20, 8)]


@pytest.mark.parametrize(
    "metric",
    [
        "count_if(x = 30)",
        "quantile_disc(x, 0.4)",
        "percentile_disc(0.75) WITHIN GROUP (ORDER BY x)",
        "mode(x)",
        "arg_max(x, k)",
        "min_by(x, k) FILTER (k > 1)",
        "sum(k) / count(x)",
    ],
)
def test_an_aggregate_is_explained_by_the_definition_without_running_again(metric):
    connection, session = duckdb.connect(), shapql.Session(dialect="duckdb")
    create = f"CREATE TABLE u AS SELECT * FROM (VALUES {str(ROWS_OF_U)[1:-1]}) v (id, x, k)"
    for system in (connection, session):
        system.sql(create.replace("None", "NULL"))
    # Of values that are equally frequent DuckDB picks any, and shapql the least.
    theirs = metric.replace("mode(x)", "mode(x ORDER BY x)")
    ids, expected = range(1, len(ROWS_OF_U) + 1), Counter()
    sets = [members for size in range(len(ids) + 1) for members in combinations(ids, size)]
    query = f"SELECT {theirs} FROM u WHERE id IN {{}}"
    found = {
        members: connection.sql(query.format([0, *members])).fetchall()[0][0] for members in sets
    }
    worth = {
        members: v if v is not None and math.isfinite(v) else 0 for members, v in found.items()
    }
    for members in sets:
        for player in members:
            gain = worth[members] - worth[tuple(other for other in members if other != player)]
            expected[player] += gain / len(members) / math.comb(len(ids), len(members))
    guarded = metric.replace("count(x)", "nullif(count(x), 0)")
    rows = session.sql(f"EXPLAIN SHAPLEY SELECT {guarded} FROM u").to_dicts()
    values = Counter({row["row_id"]: row["shapley"] for row in rows})
    assert [values[player] for player in ids] == pytest.approx([expected[player] for player in ids])
    # The query would be run again for each set of up to 14 rows, or for a sample of more.
    session.sql("CREATE TABLE w AS SELECT i % 7 AS x, i AS k FROM range(1, 17) r (i)")
    many = session.sql(
        f"EXPLAIN SHAPLEY (EXACT) SELECT {guarded.replace('30', '3')} FROM w"
    ).to_dicts()
    assert {row["error"] or 0 for row in many} == {0}


@pytest.mark.parametrize(
    ("dialect", "call", "expected"),
    [
        ("duckdb", "if(1_000 = 1000 AND 2 ** 3 = 8, 'a,b' SIMILAR TO 'a.b', NULL)", True),
        ("snowflake", "datediff(month, DATE '2024-01-31', DATE '2024-02-01')", 1),
        ("snowflake", "add_months(DATE '2023-02-28', 1)", "2023-03-31"),
        ("snowflake", "greatest(1, NULL)", None),
        ("snowflake", "concat('a', NULL)", None),
        ("snowflake", "(-0.5)::DOUBLE::INT", -1),
        ("snowflake", "decode(NULL, 1, 'a', NULL, 'b', 'c')", "b"),
        ("snowflake", "regexp_like('abc', 'b')", False),
        ("snowflake", """parse_json('{"a": {"b": [4, 5]}}'):a.b[1]::INT""", 5),
        ("snowflake", "to_char(DATE '2024-03-05', 'DD-MON-YYYY')", "05-Mar-2024"),
        ("snowflake", """parse_json('{"Ab": [{"V": 1, "v": 2}]}'):Ab[0].V::INT""", 1),
        ("snowflake", "day('2013-05-08T23:39:20.123-07:00'::TIMESTAMP)", 8),
        ("snowflake", "to_date('2015-05-08 23:39:20 -0700', 'AUTO')", "2015-05-08"),
        ("snowflake", "year(31600000::TIMESTAMP) + year(to_timestamp(1e15, 6))", 1971 + 2001),
        ("snowflake", "ceil(1.1, 2) + floor(0.29::FLOAT, 2) * 100", 1.1 + 0.29 * 100),
        ("snowflake", "round(2.5, 0, 'HALF_TO_EVEN') + round(0.35, 1, 'HALF_TO_EVEN')", 2.4),
        ("snowflake", "try_to_number('345.123', 4, 2)", None),
        ("snowflake", "initcap('it''s a=b c_d')", "It's A=b C_D"),
        ("snowflake", "charindex('an', 'banana', 3)", 4),
        ("snowflake", "dateadd(day, 1.5, DATE '2024-01-01')", "2024-01-03"),
        ("snowflake", "months_between('2019-03-01 02:00'::TIMESTAMP, DATE '2019-02-15')", 0.551075),
        ("snowflake", "array_contains(NULL, array_construct(1, NULL))", True),
        ("snowflake", "(SELECT regexp_substr(x, 'b') FROM (VALUES ('a')) t (x))", None),
        ("snowflake", "(SELECT regr_r2(5, x) FROM (VALUES (1), (2)) t (x))", 1),
        ("bigquery", "date_trunc(DATE '2026-03-01', WEEK)", "2026-03-01"),
        ("bigquery", "date_trunc(DATE '2026-03-01', WEEK(MONDAY))", "2026-02-23"),
        ("bigquery", "date_diff(DATE '2026-03-02', DATE '2026-03-01', ISOWEEK)", 1),
        ("bigquery", "date_diff(DATE '2026-03-02', DATE '2026-03-01', WEEK)", 0),
        ("bigquery", "EXTRACT(DAYOFWEEK FROM DATE '2026-03-01')", 1),
        ("bigquery", "EXTRACT(WEEK FROM DATE '2026-01-03')", 0),
        ("bigquery", """regexp_extract("id=42", r'=(\\d+)')""", "42"),
        ("bigquery", "safe_divide(1, 0)", None),
        ("bigquery", "(SELECT x FROM UNNEST([2, NULL]) x ORDER BY x LIMIT 1)", None),
        (
            "bigquery",
            "(SELECT array_agg(x ORDER BY -x LIMIT 1)[OFFSET(0)] FROM UNNEST([1, 2]) x)",
            2,
        ),
    ],
)
def test_what_a_system_means_in_its_own_way(dialect, call, expected):
    assert shapql.Session(dialect=dialect).sql(f"SELECT {call} AS v").to_dicts() == [
        {"v": expected}
    ]


@pytest.mark.parametrize(
    ("dialect", "call", "words"),
    [
        (None, "datediff('day', NULL, NULL)", "it is in duckdb and snowflake"),
        (None, "monht(NULL)", "did you mean `month`"),
        (None, "weather(1)", "'weather'$"),
        (
            "postgresql",
            "iff(true, 1, 2)",
            "not covered in the postgresql dialect, but in snowflake",
        ),
        ("snowflake", "count(t.*) FROM (VALUES (1)) t (x)", "only plain arguments"),
        ("bigquery", "percentile_disc(1, 0.5 RESPECT NULLS) OVER ()", "RESPECT NULLS"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(dialect, call, words):
    with pytest.raises(shapql.Error, match=words):
        shapql.Session(dialect=dialect).sql(f"SELECT {call}")
