"""PREVIOUSLY against its definition, which DuckDB computes here on every set of the edits."""

import itertools
import math
import os
import random
import re
import warnings

import duckdb
import pyarrow as pa
import pytest

import shapql

FIRST, LAST = map(int, os.environ.get("SHAPQL_SEEDS", "0..20").split(".."))

# Each <name> is a place that can be edited. Its versions follow, and no two places test one column.
PIPELINE = """WITH clean AS (
    SELECT <distinct> s.id, s.shop, s.product, s.units, s.day, <amount> AS amount, <unread> AS spare
    FROM sales s WHERE s.id >= 0 <units> <day> <stocked> <latest>),
  more AS (SELECT c.shop, c.product, c.amount FROM clean c <refunds>),
  placed AS (
    SELECT m.product, m.shop, h.city, <net> AS net
    FROM more m <kind> JOIN shops h ON m.shop = h.shop <open> <stock> WHERE 1 = 1 <product>),
  summed AS (
    SELECT p.city, p.product, <total> AS total FROM placed p GROUP BY p.city, p.product
    HAVING COUNT(*) > 0 <large> <leading>)
SELECT {key} AS k, <metric> AS v FROM {last} t GROUP BY {key}"""
VERSIONS = {
    "distinct": ["", "DISTINCT"],
    "amount": ["s.price", "s.price * s.units", "s.price - 1.5", "COALESCE(s.price, 7)"],
    "unread": ["s.day + 1", "s.day + 2"],
    "units": ["", "AND s.units > 1", "AND s.units <> 3"],
    "day": ["", "AND s.day < 6", "AND (s.day > 2 OR s.day IS NULL)"],
    "stocked": [
        "",
        "AND s.product IN (SELECT product FROM stock WHERE count > 2)",
        "AND NOT EXISTS (SELECT 1 FROM stock z WHERE z.product = s.product AND z.count = 1)",
    ],
    "latest": [
        "",
        "QUALIFY ROW_NUMBER() OVER (PARTITION BY s.id ORDER BY s.day DESC NULLS LAST, "
        "s.price NULLS LAST, s.units, s.shop NULLS LAST, s.product) = 1",
    ],
    "refunds": ["", "UNION ALL SELECT r.shop, r.product, -r.price FROM refunds r"],
    "net": ["m.amount", "m.amount * h.rate", "CASE WHEN h.rate > 1 THEN m.amount ELSE 2 END"],
    "kind": ["", "", "LEFT", "LEFT", "RIGHT", "FULL"],
    "open": ["", "AND h.rate < 3"],
    "stock": [
        "",
        "JOIN stock k ON k.product = m.product",
        "LEFT JOIN stock k ON k.product = m.product",
    ],
    "product": ["", "AND m.product <> 'oar'", "AND m.product >= 'oar'"],
    "total": ["SUM(p.net)", "MAX(p.net)", "COUNT(p.net)", "SUM(DISTINCT p.net)"],
    "large": ["", "AND MIN(p.shop) <> 'b'"],
    "leading": ["", "ORDER BY total DESC NULLS LAST, city NULLS LAST, product NULLS LAST LIMIT 4"],
}
METRICS = ["SUM(#)", "SUM(#)", "AVG(1e0 * #)", "COUNT(*)", "COUNT(DISTINCT #)", "MEDIAN(1e0 * #)"]


def table(names, rows):
    return pa.table(list(zip(*rows, strict=True)), names=names.split())


def sale(draw):
    product, shop = draw.choice(["oar", "mast", "rope"]), draw.choice([*"aabcd", None])
    price, day = draw.choice([None, 3, 4, 10, 25]), draw.choice([None, *range(1, 9)])
    return (draw.randrange(14), shop, product, draw.randrange(1, 5), day, price)


def tables_of(draw):
    """Each table's rows before and after."""
    sales = [sale(draw) for _ in range(22)]
    sales += sales[:3]
    shops = [("a", "Oslo", 1), ("b", "Oslo", 2), ("c", "Lima", 3), ("e", "Lima", 2)]
    stock = [("oar", 1), ("mast", 3), ("mast", 4), ("sail", 5)]
    names = "id shop product units day price"
    later = [*shops[1:], ("a", "Lima", 2), ("d", "Oslo", 1), ("b", "Rome", 1)]
    return {
        "sales": [table(names, sales), table(names, sales[2:-4] + [sale(draw) for _ in range(4)])],
        "shops": [table("shop city rate", shops), table("shop city rate", later)],
        "stock": [table("product count", stock)] * 2,
        "refunds": [table(names, [(0, "a", "oar", 1, 1, 3), (1, "x", "mast", 1, 1, 4)])] * 2,
    }


def restyled(sql):
    """The same query with other aliases, names of CTEs and of a column, and letter case."""
    for old, new in [("s", "sale"), ("h", "store"), ("placed", "located"), ("amount", "gross")]:
        sql = re.sub(rf"(?<!')\b{old}\b(?!')", new, sql)
    return sql.replace("SELECT", "select /* as it was */").replace(" JOIN ", "\n  join ")


class Case:
    def __init__(self, seed):
        draw = self.draw = random.Random(seed)
        self.tables = tables_of(draw)
        last, column = draw.choice([("placed", "t.net"), ("summed", "t.total")])
        self.template = PIPELINE.format(key=draw.choice(["t.city", "t.product"]), last=last)
        versions = VERSIONS | {"metric": [metric.replace("#", column) for metric in METRICS]}
        self.old = {
            place: draw.choice([choices[0], *choices]) for place, choices in versions.items()
        }
        self.new = {
            place: draw.choice([other for other in versions[place] if other != self.old[place]])
            for place in draw.sample(sorted(versions), draw.randint(1, 4))
        }
        self.changed = draw.sample(["sales", "shops"], draw.choice([0, 0, 1, 2]))
        self.is_grouped = "sales" in self.changed and draw.random() < 0.4
        self.players = [*self.new, *self.changed]
        if self.is_grouped:
            self.players.remove("sales")
            self.players += ["oar", "mast", "rope"]

    def query(self, present):
        chosen = self.old | {place: text for place, text in self.new.items() if place in present}
        return re.sub(r"<(\w+)>", lambda found: chosen[found[1]], self.template)

    def rows(self, name, present):
        before, after = self.tables[name]
        if name == "sales" and self.is_grouped:
            kept = [row for row in before.to_pylist() if row["product"] not in present]
            kept += [row for row in after.to_pylist() if row["product"] in present]
            return pa.Table.from_pylist(kept, before.schema)
        return before if name in self.changed and name not in present else after

    def by_definition(self, is_banzhaf):
        """For each answer, its worth before and after, and the values."""
        count, worths, connection = len(self.players), {}, duckdb.connect()
        for size in range(count + 1):
            for present in map(frozenset, itertools.combinations(self.players, size)):
                for name in self.tables:
                    connection.register(name, self.rows(name, present))
                worths[present] = dict(connection.execute(self.query(present)).fetchall())
        nobody, everybody, answers = frozenset(), frozenset(self.players), {}
        for key in {*worths[nobody], *worths[everybody]}:
            worth = {present: float(rows.get(key) or 0) for present, rows in worths.items()}
            values = [
                sum(
                    (worth[others | {player}] - worth[others])
                    / (
                        2 ** (count - 1)
                        if is_banzhaf
                        else count * math.comb(count - 1, len(others))
                    )
                    for others in worth
                    if player not in others
                )
                for player in self.players
            ]
            answers[key] = [worth[nobody], worth[everybody], *notable(values)]
        return answers

    def explained(self, is_banzhaf):
        by = {"sales": " BY product" * self.is_grouped, "shops": ""}
        entries = ", ".join(f"{name} SINCE old_{name}{by[name]}" for name in self.changed)
        old = self.query([])
        options = f"PREVIOUSLY ({restyled(old) if self.draw.random() < 0.5 else old})"
        options += f", CHANGE ({entries})" * bool(entries) + self.draw.choice(["", "", ", EXACT"])
        measure = "BANZHAF" if is_banzhaf else "SHAPLEY"
        tables = {name: after for name, (_, after) in self.tables.items()}
        tables |= {f"old_{name}": before for name, (before, _) in self.tables.items()}
        statement = f"EXPLAIN {measure} ({options}) {self.query(self.players)}"
        rows, answers = quietly(statement, **tables), {}
        for key in {row["k"] for row in rows}:
            of_key = [row for row in rows if row["k"] == key]
            values = notable(row[measure.lower()] for row in of_key)
            answers[key] = [of_key[0]["before"], of_key[0]["after"], *values]
        return answers, statement


def notable(values):
    return sorted(value for value in values if abs(value) > 1e-9)


def quietly(statement, **tables):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return shapql.sql(statement, **tables).to_dicts()


@pytest.mark.parametrize("seed", range(FIRST, LAST))
def test_random_edits_agree_with_the_definition(seed):
    case, is_banzhaf = Case(seed), seed % 5 == 4
    found, statement = case.explained(is_banzhaf)
    wanted = case.by_definition(is_banzhaf)
    assert found.keys() == wanted.keys(), statement
    for key, values in wanted.items():
        assert found[key] == pytest.approx(values, abs=1e-8), statement


SHOP = {name: after for name, (_, after) in tables_of(random.Random(0)).items()}


def edits(old, new, options=""):
    rows = quietly(f"EXPLAIN SHAPLEY (PREVIOUSLY ({old}){options}) {new}", **SHOP)
    return {(row["player"], row["table_name"], row["change"]) for row in rows if row["player"]}


@pytest.mark.parametrize("seed", range(10))
def test_a_query_in_another_style_has_no_edit(seed):
    query = Case(seed).query([])
    assert edits(restyled(query), query) == set()


@pytest.mark.parametrize(
    "old",
    [
        "select sum(price) v from sales inner join shops on shops.shop = sales.shop "
        "where (city = 'Oslo') and (units > 1)",
        'SELECT SUM(a."price") AS total FROM shops b JOIN sales a ON a.shop = b.shop '
        "WHERE a.units > 1 AND 'Oslo' = b.city ORDER BY 1",
        "WITH unused AS (SELECT 1) SELECT SUM(price) AS v FROM sales JOIN shops "
        "ON sales.shop = shops.shop WHERE units > 1 AND city = 'Oslo'",
    ],
)
def test_spellings_are_no_edits(old):
    new = "SELECT SUM(s.price) AS v FROM sales AS s JOIN shops AS h ON s.shop = h.shop"
    assert edits(old, f"{new} WHERE s.units > 1 AND h.city = 'Oslo'") == set()


def test_groups_can_be_written_in_any_way():
    select = "SELECT shop, units + 1 AS k, SUM(price) FROM sales"
    for groups in ["2, 1", "k, shop", "ALL"]:
        old, new = f"{select} GROUP BY shop, units + 1", f"{select} WHERE day > 1 GROUP BY {groups}"
        assert edits(old, new) == {("added filter day > 1", None, "added")}


def test_each_edit_is_named_and_placed():
    old = """WITH a AS (SELECT shop, price AS x FROM sales WHERE day > 1 AND units > 1)
        SELECT SUM(x) AS v FROM a JOIN shops USING (shop)"""
    new = """WITH a AS (SELECT DISTINCT shop, price + 1 AS x FROM sales WHERE day > 2)
        SELECT SUM(x) AS v FROM a LEFT JOIN shops USING (shop)"""
    assert edits(old, new) == {
        ("added DISTINCT", "a", "added"),
        ("column x: price → price + 1", "a", "updated"),
        ("filter: day > 1 → day > 2", "a", "updated"),
        ("removed filter units > 1", "a", "removed"),
        ("JOIN shops → LEFT JOIN shops", None, "updated"),
    }


def test_edits_that_only_work_together_are_one_player():
    old = "WITH a AS (SELECT shop, price FROM sales) SELECT SUM(price) AS v FROM a"
    new = """WITH a AS (SELECT shop, price, units FROM sales WHERE day > 2)
        SELECT SUM(price * rate) AS v FROM a JOIN shops USING (shop) WHERE units > 1"""
    assert {player for player, *_ in edits(old, new)} == {
        "added filter day > 2",
        "added filter units > 1 and added column units",
        "added JOIN shops and changed column v",
    }


def test_a_cte_with_nothing_in_common_is_one_edit():
    query = "WITH a AS ({}) SELECT SUM(x) AS v FROM a"
    old, new = "SELECT price AS x FROM sales WHERE day > 2", "SELECT rate AS x FROM shops"
    assert [edit[1:] for edit in edits(query.format(old), query.format(new))] == [("a", "updated")]


def test_views_beneath_the_queries_are_compared():
    session = shapql.Session()
    session.register("sales", SHOP["sales"])
    session.sql("""CREATE VIEW base AS SELECT * FROM sales WHERE day > 0;
        CREATE VIEW first (x) AS SELECT price FROM base WHERE units > 1;
        CREATE VIEW second (x) AS SELECT price FROM base WHERE units > 2""")
    result = shapql.explain(
        "SELECT SUM(x) AS v FROM second", previously="SELECT SUM(x) FROM first;", session=session
    )
    [row] = result.to_dicts()
    lost = session.sql("SELECT SUM(price) AS v FROM base WHERE units = 2").to_dicts()[0]["v"]
    assert (row["table_name"], row["old_sql"], row["sql"]) == ("second", "units > 1", "units > 2")
    assert row["shapley"] == -lost


def branches(count, is_new):
    parts = [f"SELECT price + {at + is_new} AS x FROM sales" for at in range(count)]
    models = ", ".join(f"m{at} AS ({part})" for at, part in enumerate(parts))
    union = " UNION ALL ".join(f"SELECT x FROM m{at}" for at in range(count))
    return f"WITH {models} SELECT # AS v FROM ({union})"


@pytest.mark.parametrize(("metric", "method"), [("SUM(x)", "enumerate"), ("AVG(x)", "sample")])
def test_many_edits_are_exact_if_independent_and_else_sampled(metric, method):
    old, new = (branches(14, is_new).replace("#", metric) for is_new in (0, 1))
    rows = quietly(f"EXPLAIN SHAPLEY (PREVIOUSLY ({old})) {new}", **SHOP)
    priced = len(SHOP["sales"]["price"].drop_null())
    assert {row["method"] for row in rows} == {method}
    wanted = priced if method == "enumerate" else 1 / 14
    assert [row["shapley"] for row in rows] == pytest.approx([wanted] * 14, rel=0.05)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "SELECT shop, SUM(price) FROM sales GROUP BY shop",
            "SELECT product, SUM(price) FROM sales GROUP BY product",
            "only the new query has an answer for each `product`",
        ),
        (
            "SELECT shop, SUM(price) FROM sales GROUP BY shop",
            "SELECT SUM(price) FROM sales",
            "only the old query has an answer for each `shop`",
        ),
        (
            "SELECT SUM(price) AS v FROM sales",
            "SELECT COUNT(*) AS n, SUM(price) AS v FROM sales",
            "does not compute `n`",
        ),
        (
            "SELECT day AS k, COUNT(*) FROM sales GROUP BY 1",
            "SELECT shop AS k, COUNT(*) FROM sales GROUP BY 1",
            "`k` is Int64 in the old query and Utf8",
        ),
        (
            "SELECT SUM(CAST(x AS INT)) FROM (VALUES ('1'), ('n/a')) t (x) WHERE x <> 'n/a'",
            "SELECT SUM(TRY_CAST(x AS INT)) FROM (VALUES ('1'), ('n/a')) t (x)",
            "with just “removed filter x <> 'n/a'” cannot run: .*n/a",
        ),
    ],
)
def test_what_cannot_be_explained_is_named(old, new, message):
    with pytest.raises(shapql.Error, match=message):
        edits(old, new)


def notes(shops, join="JOIN"):
    sales = table("shop price", [("a", 10), ("a", 20), ("b", 300), ("c", 4000)])
    old = table("shop rate", [("a", 1), ("b", 1), ("c", 1)])
    query = f"SELECT SUM(price * rate) AS v FROM sales {join} shops USING (shop)"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        shapql.explain(query, since={"shops": old}, sales=sales, shops=table("shop rate", shops))
    return [str(warning.message) for warning in caught]


def test_faults_of_a_join_are_named_with_what_they_make():
    assert notes([("a", 1), ("b", 2), ("c", 1), ("d", 1), ("d", 1)]) == []
    [repeats] = notes([("a", 1), ("a", 1), ("a", 2), ("b", 2), ("c", 1)])
    assert re.search(
        r"key shop .*`shops`.* 1 value, such as a, in 2 extra.* \+90 .* \+390", repeats
    )
    for join in ["JOIN", "LEFT JOIN"]:
        [lost] = notes([("b", 2), ("c", 1)], join)
        assert re.search(r"2 rows of `sales` .*`shops` lacks 1 value.* -30 .* \+270", lost)
