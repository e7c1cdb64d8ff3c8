"""Random correlated subqueries against DuckDB. `SHAPQL_SEEDS=1000..2000` draws other ones."""

import itertools
import os
import random
from collections import Counter
from math import comb

import duckdb
import pytest

import shapql

ORDER = "ORDER BY 1 NULLS LAST, 2 NULLS LAST"


def seeds(count):
    return range(*map(int, os.environ.get("SHAPQL_SEEDS", f"0..{count}").split("..")))


class Generator:
    """Every relation has the columns `a` and `b`, and no tie can change its rows."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.aliases = (f"t{number}" for number in itertools.count())

    def tables(self):
        values = ["1", "1", "2", "2", "3", "NULL"]
        return {
            name: [f"({self.pick(values)}, {self.pick(values)})" for _ in range(size)]
            for name, size in [("r", 3), ("s", 4)]
        }

    def column(self, tables):
        return f"{self.pick(tables)}.{self.pick('ab')}"

    def comparison(self, alias, outer):
        return f"{self.column([alias])} {self.pick(['=', '=', '<=', '<>'])} {self.column(outer)}"

    def test(self, depth, outer):
        """A condition with a subquery, which may refer to the tables `outer`."""
        rows, alias, value = (
            self.relation(depth, outer),
            next(self.aliases),
            self.column(outer[-1:]),
        )
        return self.pick(
            [
                f"EXISTS ({rows})",
                f"NOT EXISTS ({rows})",
                f"{value} IN (SELECT {alias}.a FROM ({rows}) {alias})",
                f"{value} NOT IN (SELECT {alias}.b FROM ({rows}) {alias})",
                f"{value} <= (SELECT COUNT({alias}.a) FROM ({rows}) {alias})",
                f"{value} = (SELECT {alias}.b FROM ({rows}) {alias} ORDER BY 1 NULLS LAST LIMIT 1)",
            ]
        )

    def relation(self, depth, outer):
        t, u = next(self.aliases), next(self.aliases)
        a, b = f"{t}.a", f"{t}.b"
        both = f"SELECT {a} AS a, {b} AS b"
        if depth == 0 and self.random.random() < 0.2:
            return f"SELECT {a} AS a, COUNT({b}) AS b FROM {self.pick('rs')} {t} GROUP BY {a}"
        if depth == 0:
            return f"{both} FROM {self.pick('rss')} {t} WHERE {self.comparison(t, outer)}"
        source = f"FROM ({self.relation(depth - 1, outer)}) {t}"
        other, order = self.relation(0, outer), f"ORDER BY {a} NULLS LAST, {b} NULLS LAST"
        # An outer query that has a LIMIT or a window would be refused.
        plain = f"FROM ({self.relation(0, outer)}) {t}"
        operation = self.pick(["UNION", "UNION ALL", "EXCEPT", "INTERSECT"])
        join = self.pick(["INNER", "LEFT", "RIGHT", "FULL"])
        return self.pick(
            [
                f"{both} {source} {ORDER} LIMIT {self.pick('12')} OFFSET {self.pick('001')}",
                f"SELECT DISTINCT {a} AS a, 1 AS b {source}",
                f"SELECT DISTINCT ON ({a}) {a} AS a, {b} AS b {source} {order}",
                f"SELECT {a} AS a, CAST(ROW_NUMBER() OVER ({order}) AS BIGINT) AS b {source}",
                f"SELECT {a} AS a, COUNT(*) OVER (PARTITION BY {b}) AS b {source}",
                f"SELECT MAX({a}) AS a, COUNT(*) AS b {source}",
                f"SELECT MAX({a}) AS a, COUNT(*) AS b {source} HAVING COUNT(*) <> 1",
                f"SELECT {a} AS a, COUNT({b}) AS b {source} GROUP BY {a}",
                f"SELECT {a} AS a, {u}.b AS b {source}, ({other}) {u} GROUP BY 1, 2",
                f"SELECT {a} AS a, COUNT({b}) AS b {source} GROUP BY ROLLUP ({a})",
                f"SELECT {a} + {self.column(outer)} AS a, {b} AS b {source}",
                f"{both} {source} {operation} {other}",
                f"SELECT {a} AS a, {u}.b AS b {source} {join} JOIN ({other}) {u} ON {b} = {u}.a",
                f"SELECT {a} AS a, {u}.b AS b {plain}, LATERAL ({self.relation(0, [t])}) {u}",
                f"{both} {plain} WHERE {self.test(depth - 1, [*outer, t])}",
            ]
        )

    def query(self):
        depth = self.pick([1, 2, 2, 3])
        rows, test = self.relation(depth, ["o"]), self.test(depth, ["o"])
        return self.pick(
            [
                f"SELECT o.a AS x, o.b AS y FROM r o WHERE {test}",
                f"SELECT o.a AS x, o.b AS y FROM r o WHERE o.a = 3 OR {test}",
                f"SELECT o.a AS x, {test} AS y FROM r o",
                f"SELECT o.a AS x, l.a AS y, l.b AS z FROM r o, LATERAL ({rows}) l",
                f"SELECT o.a AS x, l.b AS y FROM r o LEFT JOIN LATERAL ({rows}) l ON true",
            ]
        )


def script(tables):
    return ";".join(
        f"CREATE OR REPLACE TABLE {name} (a BIGINT, b BIGINT)"
        + (f"; INSERT INTO {name} VALUES {', '.join(rows)}" if rows else "")
        for name, rows in tables.items()
    )


@pytest.fixture(scope="module")
def oracle():
    connection = duckdb.connect(config={"threads": 1})
    return lambda tables, query: connection.execute(f"{script(tables)}; {query}").fetchall()


@pytest.mark.parametrize("seed", seeds(150))
def test_a_query_has_the_rows_that_sql_says(seed, oracle):
    generator = Generator(seed)
    tables, query = generator.tables(), generator.query()
    found = shapql.Session().sql(f"{script(tables)}; {query}").to_dicts()
    assert Counter(tuple(row.values()) for row in found) == Counter(oracle(tables, query)), query


@pytest.mark.parametrize("seed", seeds(30))
def test_an_explanation_has_the_values_of_the_definition(seed, oracle):
    generator = Generator(seed)
    tables, query = generator.tables(), generator.query()
    # As text, no aggregate is a game's worth. The last join keeps `s` in, and changes no answer.
    columns = ", ".join(f"CAST(q.{name} AS VARCHAR) AS {name}" for name in "xy")
    query = f"SELECT {columns} FROM ({query}) q LEFT JOIN s ON false"
    players, expected = range(len(tables["s"])), Counter()
    sets = [
        subset
        for size in range(len(players) + 1)
        for subset in itertools.combinations(players, size)
    ]
    answers = {
        subset: oracle({**tables, "s": [tables["s"][p] for p in subset]}, query) for subset in sets
    }
    for answer, subset in itertools.product(set(answers[sets[-1]]), sets):
        for player in set(players) - set(subset):
            gain = (answer in answers[tuple(sorted({*subset, player}))]) - (
                answer in answers[subset]
            )
            expected[answer, player + 1] += (
                gain / len(players) / comb(len(players) - 1, len(subset))
            )

    statement = f"{script(tables)}; EXPLAIN SHAPLEY (ENDOGENOUS (s)) {query}"
    found = {
        ((row["x"], row["y"]), row["row_id"]): row["shapley"]
        for row in shapql.Session().sql(statement).to_dicts()
    }
    assert {answer for answer, _ in found} == set(answers[sets[-1]]), query
    for key in {*found, *expected}:
        assert found.get(key, 0) == pytest.approx(expected[key], abs=1e-9), query
