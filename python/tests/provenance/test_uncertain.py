"""Probabilities, expected values and possible answers, with and without recursion."""

import math

import polars
import pytest

import definition
import shapql
from definition import REACH

pytestmark = pytest.mark.filterwarnings("ignore::shapql.Warning")

BOTH_WAYS = """WITH RECURSIVE u AS (SELECT a, b FROM e UNION ALL SELECT b, a FROM e),
    r(n) AS (SELECT k FROM v WHERE x > 0 UNION SELECT b FROM r JOIN u ON a = n)"""
PARTS = """WITH RECURSIVE r(n, q) AS (SELECT k, x FROM v
    UNION ALL SELECT b, q * b FROM r JOIN e ON a = n WHERE b > a)"""
# The first column is the key, and a second one the value.
QUERIES = [
    "SELECT DISTINCT a FROM e JOIN v ON b = k",
    "SELECT DISTINCT 1 FROM e s JOIN e t ON s.b = t.a JOIN v ON k = t.b",
    "SELECT k FROM v EXCEPT SELECT b FROM e",
    "SELECT DISTINCT x FROM e LEFT JOIN v ON b = k",
    "SELECT EXISTS (SELECT 1 FROM e JOIN v ON b = k WHERE x > 2)",
    "SELECT a FROM e GROUP BY a HAVING COUNT(*) = 1",
    "SELECT (SELECT MAX(x) FROM v WHERE k = b) || 'x' FROM e",
    "SELECT a, SUM(x) FROM e JOIN v ON b = k GROUP BY a",
    "SELECT a + 1, MAX(x) FROM e JOIN v ON b >= k GROUP BY a",
    "SELECT 1, AVG(x) FROM e JOIN v ON b = k",
    "SELECT k, COUNT(DISTINCT x) FROM v WHERE k NOT IN (SELECT b FROM e) GROUP BY k",
    f"{REACH} SELECT n FROM r",
    f"{REACH} SELECT DISTINCT x FROM r JOIN v ON k = n",
    f"{REACH} SELECT 1, COUNT(*) FROM r",
    f"{REACH} SELECT k FROM v WHERE k NOT IN (SELECT n FROM r)",
    f"{REACH} SELECT DISTINCT s.n + t.n FROM r s, r t WHERE s.n < t.n",
    f"{BOTH_WAYS} SELECT n FROM r",
    f"{PARTS} SELECT n, SUM(q) FROM r GROUP BY n",
    f"{PARTS} SELECT DISTINCT q FROM r",
]


@pytest.mark.parametrize("seed", range(3 * len(QUERIES)))
def test_random_tables_against_the_definition(seed):
    query, rows = QUERIES[seed % len(QUERIES)], definition.tables(seed)
    players, session = definition.players(rows), definition.session(rows)
    results = {
        subset: definition.run(query, {name: players[name] for name in subset})
        for subset in definition.sets(players)
    }
    worths = {
        key: {
            subset: next(((*row, 1)[1] or 0 for row in found if row[0] == key), 0)
            for subset, found in results.items()
        }
        for key in {row[0] for found in results.values() for row in found}
    }
    more = ["", ", EXACT", ", METHOD sample, TOLERANCE 0.05"][seed // len(QUERIES)]
    options = f"ENDOGENOUS (e PROBABILITY p, v PROBABILITY p), POSSIBLE{more}"

    def explained(start):
        found = session.sql(f"EXPLAIN {start} {query}").to_dicts()
        return [(next(iter(row.values())), row) for row in found]

    def near(value, row):
        return pytest.approx(value, rel=1e-9, abs=1e-12 + 2.5 * row["error"])

    found = explained(f"PROBABILITY ({options})")
    assert len(found) == len(worths)
    for key, row in found:
        there = [subset for subset in results if key in [other[0] for other in results[subset]]]
        chance = sum(definition.chance(subset, players) for subset in there)
        mean = sum(definition.chance(subset, players) * worths[key][subset] for subset in results)
        assert row["returned"] == (frozenset(players) in there)
        assert row["probability"] == near(chance, row)
        if any(len(other) > 1 for rows in results.values() for other in rows):
            assert row["expected"] == near(mean, row)
        else:
            assert "expected" not in row
        if "EXACT" in more:
            assert row["fraction"] == str(chance)

    for measure, start in [
        ("shapley", options),
        ("banzhaf", options),
        ("shapley", f"SEED 1{more}"),
    ]:
        found = explained(f"{measure} ({start})")
        for key in {entry[0] for entry in found}:
            if start == options:
                expected = definition.expected_values(worths[key], players, measure)
            else:
                expected = definition.values(worths[key], list(players))
            listed = {f"{row['table_name']}:{row['row_id']}": row for k, row in found if k == key}
            for name, value in expected.items():
                row = listed.get(name, {measure: 0, "error": 0})
                assert row[measure] == near(value, row), (measure, start, key, name)


def test_having_counts_for_the_probability_of_a_group():
    query = "SELECT k, SUM(x) AS s FROM v GROUP BY k HAVING SUM(x) > 2"
    session = definition.session({"v": [(1, 3, 0.5), (1, -2, 0.25), (2, 1, 0.5)]})
    found = shapql.explain(query, measure="probability", probability="p", session=session)
    assert found.to_polars().drop("error", "method").rows() == [(1, None, 0.375, 1.0)]


@pytest.mark.parametrize("select", ["DISTINCT 1", "COUNT(*)", "AVG(x)"])
def test_a_tiny_probability_keeps_its_digits(select):
    session = definition.session({"e": [(1, 1, 1e-300)], "v": [(1, 1, 0.5)]})
    rest = f"(ENDOGENOUS (e PROBABILITY p, v PROBABILITY p)) SELECT {select} FROM e, v"
    (row,) = session.sql(f"EXPLAIN PROBABILITY {rest}").to_dicts()
    found = session.sql(f"EXPLAIN SHAPLEY {rest}").to_polars()["shapley"].to_list()
    numbers = [row["probability" if "DISTINCT" in select else "expected"], *found]
    assert numbers == pytest.approx([5e-301, 2.5e-301, 2.5e-301], rel=1e-9, abs=0)


def test_many_players_against_a_closed_form():
    n, p = 20_000, 0.3
    rows = polars.DataFrame({"x": range(n)})
    found = shapql.explain("SELECT DISTINCT 1 FROM t", probability=p, t=rows).to_polars()
    assert found["shapley"].to_list() == pytest.approx([1 / n] * n, rel=1e-9)
    rare = shapql.explain("SELECT DISTINCT 1 FROM t", probability=1e-6, t=rows).to_polars()
    assert rare["shapley"].sum() == pytest.approx(-math.expm1(n * math.log1p(-1e-6)), rel=1e-9)


@pytest.mark.parametrize(
    ("players", "message"),
    [
        (
            "v PROBABILITY x",
            r"PROBABILITY of v:2 \(k=1, x=7, p=0.25\) is 7, and must be from 0 to 1",
        ),
        ("v PROBABILITY NULLIF(p, 0.5)", "v:1 .* is NULL"),
        ("v PROBABILITY 'NaN'::DOUBLE", "is NaN"),
        ("v BY k PROBABILITY p", "0.25, but 0.5 in another row of the player `1`"),
        ("v PROBABILITY 'high'", "must be a number"),
    ],
)
def test_a_bad_probability_shows_its_row(players, message):
    session = definition.session({"v": [(1, 1, 0.5), (1, 7, 0.25)]})
    with pytest.raises(shapql.Error, match=message):
        session.sql(f"EXPLAIN PROBABILITY (ENDOGENOUS ({players})) SELECT k FROM v")


def test_a_ladder_is_exact_and_its_sample_agrees():
    rails = [(at, at + step) for at in range(1, 40) for step in (1, 2) if step == 2 or at % 2]
    session = definition.session({"e": [(*rail[::way], 0.9) for rail in rails for way in (1, -1)]})
    for players in ["e", "e PROBABILITY p"]:
        statement = (
            f"EXPLAIN SHAPLEY (ENDOGENOUS ({players}) #) {REACH} SELECT n FROM r WHERE n = 40"
        )
        exact = session.sql(statement.replace("#", "")).to_polars()
        sampled = session.sql(statement.replace("#", ", METHOD sample, TOLERANCE 0.01")).to_polars()
        both = exact.join(sampled, on="row_id")
        assert set(both["method"]) == {"compile"} and len(both) > 70
        assert ((both["shapley"] - both["shapley_right"]).abs() <= 2.5 * both["error_right"]).all()


@pytest.mark.parametrize(
    ("recursion", "message"),
    [
        ("SELECT 1 UNION ALL SELECT b FROM r JOIN e ON a = n", "goes round a cycle"),
        ("SELECT a FROM e UNION SELECT n + 2 FROM r", "does not end within 10002 rounds"),
    ],
)
def test_a_recursion_that_does_not_end(recursion, message):
    session = definition.session({"e": [(1, 2, 1.0), (2, 1, 1.0)]})
    with pytest.raises(shapql.Error, match=message):
        session.sql(f"EXPLAIN SHAPLEY WITH RECURSIVE r(n) AS ({recursion}) SELECT n FROM r")


def test_a_recursion_with_negation_that_does_not_end_on_some_players():
    session = definition.session({"e": [(9, 9, 1.0)]})
    step = "SELECT n + 1 FROM r WHERE NOT EXISTS (SELECT 1 FROM e WHERE a = n)"
    wide = f"SELECT value FROM range(2) UNION ALL SELECT s.* FROM ({step}) s, range(2)"
    with pytest.raises(shapql.Error, match="`r` does not end within 5000001 rows"):
        session.sql(f"EXPLAIN SHAPLEY WITH RECURSIVE r(n) AS ({wide}) SELECT DISTINCT n FROM r")
