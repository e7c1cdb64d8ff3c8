"""FACTORS against its definition, which DuckDB computes here on every set of the players."""

import itertools
import math
import random
import warnings

import duckdb
import polars
import pytest

import shapql

RELATION = """SELECT product, MAX(shelf) AS shelf, SUM(units) AS a, AVG(price) AS b,
    COUNT(*) AS c, MAX(price) AS d FROM sales GROUP BY product"""
CHANGE = ("year = 1", "year = 2")


def formula(draw, depth):
    if depth == 0:
        return draw.choice(["a", "b", "c", "d", "2.5"])
    left, right = formula(draw, depth - 1), formula(draw, draw.randrange(depth))
    return draw.choice(
        [
            f"({left} * {right})",
            f"({left} - {right})",
            f"({left} / (1.5 + abs({right})))",
            f"GREATEST({left}, {right})",
            f"CASE WHEN {left} > 7.123 THEN {right} ELSE 1 END",
        ]
    )


def outer_query(draw):
    def total():
        return f"{draw.choice(['SUM', 'AVG', 'MAX'])}(1e0 * {formula(draw, 2)})"

    value = draw.choice(
        [total(), f"{total()} / (1 + SUM(a))", f"{total()} + (SELECT SUM(units) FROM sales)"]
    )
    key, where = draw.choice(["'all'", "shelf"]), draw.choice(["true", "b > 4.321"])
    return f"SELECT {key} AS k, {value} AS v FROM r WHERE {where}" + " GROUP BY shelf" * (
        key == "shelf"
    )


def rows_of(states, factors, mixed, present):
    """The relation when the players in `present` have made their changes."""
    before, after = states
    both = before.keys() & after.keys()
    for key in before.keys() | after.keys():
        if key in both:
            row = {
                name: (after if (name if name in factors else "(other)") in present else before)[
                    key
                ][name]
                for name in after[key]
            }
            for name in mixed:
                totals = [sum(state[other][name] for other in both) for state in states]
                shares = f"{name} mix" in present
                row[name] = totals[name in present] * states[shares][key][name] / totals[shares]
            yield row
        elif ("(new)" in present) if key in after else ("(lost)" not in present):
            yield (after if key in after else before)[key]


def by_definition(sales, query, factors, mixed):
    connection = duckdb.connect()
    versions = [sales.filter(year=year) for year in (1, 2)]
    states = [
        {
            row["product"]: row
            for row in connection.register("sales", rows)
            .sql(RELATION)
            .pl()
            .cast({"a": float, "c": float})
            .to_dicts()
        }
        for rows in versions
    ]
    players = [*factors, *(f"{name} mix" for name in mixed), "(new)", "(lost)", "(other)"]
    worths = {}
    for size in range(len(players) + 1):
        for present in itertools.combinations(players, size):
            connection.register(
                "r", polars.DataFrame(list(rows_of(states, factors, mixed, present)))
            )
            connection.register("sales", versions["(other)" in present])
            worths[frozenset(present)] = dict(connection.sql(query).fetchall())
    values = {}
    for key in worths[frozenset()].keys() | worths[frozenset(players)].keys():
        for player, present in itertools.product(players, worths):
            if player not in present:
                gain = (worths[present | {player}].get(key) or 0) - (worths[present].get(key) or 0)
                weight = 1 / (len(players) * math.comb(len(players) - 1, len(present)))
                values[key, player] = values.get((key, player), 0) + weight * gain
    return values


@pytest.mark.parametrize("seed", range(20))
def test_random_formulas_agree_with_the_definition(seed):
    draw = random.Random(seed)
    rows = [
        (year, product, product % 2, draw.randint(1, 9), draw.uniform(1, 10))
        for year in (1, 2)
        for product in range(year - 1, year + 4)
        for _ in range(draw.randint(1, 3))
    ]
    sales = polars.DataFrame(
        rows, schema=["year", "product", "shelf", "units", "price"], orient="row"
    )
    factors, query = draw.sample("abcd", draw.randint(1, 3)), outer_query(draw)
    mixed = factors[: draw.randrange(2)]
    listed = [f"{name} WITH MIX" if name in mixed else name for name in factors]
    result = shapql.explain(
        f"WITH r AS ({RELATION}) {query}",
        sales=sales,
        change=CHANGE,
        endogenous="sales",
        factors=listed,
    )
    found = {(row["k"], row["player"]): row["shapley"] for row in result.to_dicts()}
    expected = by_definition(sales, query, factors, mixed)
    assert any(abs(value) > 1e-6 for value in expected.values())
    for key in expected.keys() | found.keys():
        assert found.get(key, 0) == pytest.approx(expected.get(key, 0), abs=1e-8), query


def test_a_tree_over_two_tables_and_many_factors():
    visits = polars.DataFrame({"week": [1] * 10 + [2] * 20})
    orders = polars.DataFrame({"week": [1, 1, 2, 2], "amount": [5.0, 5.0, 10.0, 10.0]})
    tree = """SELECT visitors * conversion * basket AS revenue FROM (
        SELECT visitors, orders * 1.0 / visitors AS conversion, basket
        FROM (SELECT COUNT(*) AS visitors FROM visits),
            (SELECT COUNT(*) AS orders, AVG(amount) AS basket FROM orders))"""
    factors, tables = ["visitors", "conversion", "basket"], {"visits": visits, "orders": orders}
    found = shapql.explain(
        tree, tables=tables, endogenous=list(tables), over="week", factors=factors
    ).to_dicts()
    # Doubling, halving and doubling 10, over the six orders.
    expected = {"visitors": 65 / 6, "basket": 65 / 6, "conversion": -70 / 6}
    assert {row["player"]: row["shapley"] for row in found} == pytest.approx(expected)

    for count, method in [(12, "enumerate"), (13, "sample")]:
        names = [f"f{at}" for at in range(count)]
        columns = ", ".join(f"COUNT(*) AS {name}" for name in names)
        query = f"SELECT {' + '.join(names)} FROM (SELECT {columns} FROM visits)"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", shapql.Warning)
            rows = shapql.explain(
                query, visits=visits, change=("week = 1", "week = 2"), factors=names
            ).to_dicts()
        assert [(row["method"], row["shapley"]) for row in rows] == [
            (method, pytest.approx(10))
        ] * count


@pytest.mark.parametrize(
    ("options", "query", "words"),
    [
        (
            "), FACTORS (volum)",
            "SELECT SUM(volume) FROM (SELECT k, SUM(x) AS volume FROM t GROUP BY k)",
            "did you mean `volume`",
        ),
        (
            "), FACTORS (total)",
            "SELECT SUM(x) AS total FROM t",
            "compute the factors in one subquery",
        ),
        ("), FACTORS (x)", "SELECT SUM(x) FROM t", "add a KEY"),
        (
            "KEY (k)), FACTORS (x)",
            "SELECT SUM(x) FROM t",
            "k = 1 occurs twice after the change.*add a column to the KEY",
        ),
        (
            "), FACTORS (k)",
            "SELECT SUM(k * n) FROM (SELECT k, COUNT(*) AS n FROM t GROUP BY k)",
            "matched by",
        ),
        (
            "), FACTORS (x)",
            "SELECT SUM(x) FROM (SELECT 2 * x AS x FROM (SELECT DISTINCT x FROM t))",
            "no key.*GROUP BY",
        ),
        ("BY k), FACTORS (x)", "SELECT SUM(x) FROM t", "either FACTORS or BY"),
        ("), FACTORS (SUM(x))", "SELECT SUM(x) FROM t", "bare name of a column"),
    ],
)
def test_a_message_says_what_to_write(options, query, words):
    t = polars.DataFrame({"year": [1, 2, 2], "k": [1, 1, 1], "x": [1, 2, 3]})
    with pytest.raises(shapql.Error, match=words):
        shapql.sql(f"EXPLAIN SHAPLEY (CHANGE (t FROM year = 1 TO year = 2 {options}) {query}", t=t)


def test_a_table_may_have_the_name_of_an_option():
    frame = polars.DataFrame({"x": [3, 1]})
    assert len(shapql.explain("SELECT SUM(x) FROM factors", factors=frame)) == 2
