"""Edits to a pipeline over TPC-H, beside one plain run of it."""

import math
import re
import time
from collections.abc import Collection

from measure import Bench, header, line, literal, median, one_row, require

# `<old|new>` is an edit.
FIVE_MODELS = """WITH lines AS (
    SELECT l_orderkey, l_extendedprice * <(1 - l_discount)|(1 - l_discount) * (1 + l_tax)> AS amount
    FROM {lineitem} WHERE l_quantity > <0|2> <|AND l_returnflag != 'R'>),
  placed AS (
    SELECT o_orderkey, o_custkey FROM {orders}
    WHERE o_orderdate >= DATE <'1993-01-01'|'1992-07-01'>),
  buyers AS (
    SELECT c_custkey, n_name FROM {customer} JOIN nation ON n_nationkey = c_nationkey
    WHERE c_custkey > 0 <AND c_acctbal > 0|>),
  totals AS (SELECT l_orderkey, SUM(amount) AS total FROM lines GROUP BY l_orderkey),
  revenue AS (
    SELECT n_name, total FROM placed JOIN totals ON l_orderkey = o_orderkey
    <JOIN|LEFT JOIN> buyers ON c_custkey = o_custkey)
SELECT n_name, {metric} AS v FROM revenue GROUP BY n_name"""
# Of each 100 rows, one is missing, and one has another value.
EARLIER = {
    "orders": "SELECT * REPLACE (o_custkey + (o_orderkey % 100 = 1)::INT AS o_custkey) FROM orders "
    "WHERE o_orderkey % 100 <> 2",
    "customer": "SELECT * REPLACE (if(c_custkey % 100 = 1, 0, c_nationkey) AS c_nationkey) "
    "FROM customer WHERE c_custkey % 100 <> 2",
}
EDIT = re.compile(r"<((?:[^<|]|< )*?)\|([^<>]*?)>(?= |\)|\n|$)")


def version(template: str, is_new: bool, tables: Collection[str], **more: str) -> str:
    """The pipeline before or after all edits, over the earlier version of some `tables`."""
    names = {name: f"old_{name}" if name in tables else name for name in [*EARLIER, "lineitem"]}
    return EDIT.sub(lambda edit: edit[1 + is_new], template).format(**names, **more)


def twenty_models(is_chain: bool) -> str:
    """30 edits: in 19 branches of a union, or one model after the other."""
    models = []
    for at in range(19):
        condition = f"o_orderkey % 101 != <{at}|{at + 50}>"
        more = f"AND o_custkey % 53 != <{at}|{at + 20}>" if at < 8 else ""
        amount = f"<amount|amount + {at}>" if at >= 16 else "amount"
        first = "(SELECT o_orderkey, o_custkey, o_totalprice AS amount FROM orders)"
        source = f"m{at - 1}" if is_chain and at else first
        of_branch = "" if is_chain else f"AND o_orderkey % 19 = {at}"
        models.append(
            f"m{at} AS (SELECT o_orderkey, o_custkey, {amount} AS amount FROM {source} "
            f"WHERE {condition} {more} {of_branch})"
        )
    last = [18] if is_chain else range(19)
    union = " UNION ALL ".join(f"SELECT amount FROM m{at}" for at in last)
    return f"WITH {', '.join(models)}, whole AS ({union}) SELECT SUM(amount) AS v FROM whole"


def report(bench: Bench) -> None:
    columns = ["pipeline", "players", "method", "s", "MiB", "plain s", "ratio", "DuckDB s"]
    header("Edits at scale 1", *columns)
    questions = [
        ("5 models, a sum", FIVE_MODELS, "SUM(total)", EARLIER),
        ("5 models, an average", FIVE_MODELS, "AVG(total)", EARLIER),
        ("20 models, side by side", twenty_models(False), "", {}),
        ("20 models, in a chain", twenty_models(True), "", {}),
    ]
    with bench.duckdb(1) as connection:
        flags = []
        for table, rows in EARLIER.items():
            path = bench.scratch / f"old_{table}.parquet"
            connection.execute(f"COPY ({rows}) TO {literal(path)}")
            connection.execute(f"CREATE VIEW old_{table} AS FROM {literal(path)}")
            flags += ["-t", str(path)]
        for name, template, metric, changed in questions:
            old, new = (version(template, is_new, [], metric=metric) for is_new in (False, True))
            entries = ", ".join(f"{table} SINCE old_{table}" for table in changed)
            change = f", CHANGE ({entries})" if changed else ""
            plain = median([bench.shapql(1, new) for _ in range(bench.runs)])
            statement = f"EXPLAIN SHAPLEY (PREVIOUSLY ({old}){change}) {new}"
            cost = median([bench.shapql(1, statement, *flags) for _ in range(bench.runs)])

            figures = "count(DISTINCT (player, table_name)), any_value(method), fsum(shapley)"
            players, method, total = one_row(
                connection, f"SELECT {figures} FROM {literal(bench.result)}"
            )
            first = version(template, False, changed, metric=metric)
            before = one_row(connection, f"SELECT sum(v) FROM ({first})")[0]
            start = time.perf_counter()
            after = one_row(connection, f"SELECT sum(v) FROM ({new})")[0]
            base = time.perf_counter() - start
            wanted = float(after) - float(before)
            require(math.isclose(total, wanted, rel_tol=1e-6), f"{name}: {total}, not {wanted}")
            ratio = f"{cost.seconds / plain.seconds:.1f}"
            line(name, players, method, *cost.cells, plain.cells[0], ratio, f"{base:.3f}")
