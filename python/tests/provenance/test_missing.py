"""MISSING, against running the query without each set of its filters."""

import json
import random

import pytest

import definition
import shapql

pytestmark = pytest.mark.filterwarnings("ignore::shapql.Warning")

QUERIES = [
    ("SELECT a AS c FROM e, v WHERE b = k AND {} AND {} AND {}", ["x > 1", "e.p >= 0.3", "a <> b"]),
    ("SELECT a AS c FROM e WHERE {} GROUP BY a HAVING {}", ["b > 2", "count(*) = 1"]),
    (
        "SELECT DISTINCT c FROM (SELECT k AS c, x FROM v WHERE {}) s LEFT JOIN e ON a = c WHERE {}",
        ["x BETWEEN 1 AND 3", "b IS NULL"],
    ),
    (
        "SELECT a AS c FROM e WHERE {} AND ({}) UNION SELECT k FROM v WHERE {}",
        ["b IN (SELECT k FROM v WHERE x > 0)", "b = 1 OR p > 0.4", "x < 0"],
    ),
    ("SELECT k AS c FROM v WHERE {} AND {} ORDER BY x, k LIMIT 1", ["x > 0", "p > 0.2"]),
    (
        "WITH RECURSIVE r(n) AS (SELECT a FROM e UNION ALL SELECT n + 1 FROM r WHERE n < 3) "
        "SELECT n AS c FROM r WHERE {}",
        ["n > 2"],
    ),
]


@pytest.mark.parametrize("seed", range(24))
def test_random_tables_against_the_definition(seed):
    (query, filters), rows = QUERIES[seed % len(QUERIES)], definition.tables(seed)
    condition, worth = f"c = {random.Random(seed).randint(1, 3)}", {}
    for present in definition.sets(filters):
        filtered = query.format(*(text if text in present else "true" for text in filters))
        found = definition.run(
            f"SELECT 1 FROM ({filtered}) WHERE {condition}", definition.players(rows)
        )
        worth[present] = not found
    result = shapql.explain(
        query.format(*filters), missing=condition, session=definition.session(rows)
    )
    assert result.columns == ["player", "shapley", "error", "method", "tuple"]
    expected = {name: value for name, value in definition.values(worth, filters).items() if value}
    found = {row["player"]: row["shapley"] for row in result.to_dicts() if row["player"]}
    assert found == pytest.approx(expected)
    said = " ".join(result.warnings)
    assert ("nothing is missing" in said) == (not worth[frozenset(filters)])
    assert ("even without" in said) == (worth[frozenset(filters)] and worth[frozenset()])


@pytest.fixture
def session():
    return definition.session({"e": [(1, 2, 0.5), (3, 9, 0.5)], "v": [(2, 4, 0.5)]})


def test_each_filter_comes_with_a_row_that_it_stops(session):
    session.sql("CREATE VIEW large AS SELECT * FROM v WHERE x > 5")
    query = "SELECT a, COUNT(*) FROM e JOIN large ON b = k WHERE b > 2 GROUP BY a HAVING sum(x) > 4"
    result = shapql.explain(query, missing="a = 1", session=session)
    stopped = {row["player"]: json.loads(row["tuple"]) for row in result.to_dicts()}
    assert stopped.pop("sum(x) > 4")["a"] == 1
    assert stopped == {"b > 2": {"a": 1, "b": 2, "p": 0.5}, "v.x > 5": {"k": 2, "x": 4, "p": 0.5}}
    assert "Why does no row meet a = 1?" in repr(result) and "stops {" in repr(result)


@pytest.mark.parametrize(("a", "place"), [(3, "the join of `e`, `v`"), (5, "the table `e`")])
def test_the_place_where_a_row_is_lost(session, a, place):
    result = session.sql(f"EXPLAIN SHAPLEY (MISSING (a = {a})) SELECT a FROM e, v WHERE b = k")
    assert result.warnings == [
        f"no row would meet a = {a} even without the filters: none in {place} does"
    ]


def test_a_group_that_fails_only_beside_another_filter(session):
    query = "SELECT p FROM e WHERE a = 1 GROUP BY p HAVING count(*) > 1"
    found = shapql.explain(query, missing="p = 0.5", session=session).to_dicts()
    assert [list(json.loads(row["tuple"]).values()) for row in found] == [[3, 9, 0.5], [0.5, 1]]
