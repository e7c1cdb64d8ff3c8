"""Averages, rates, medians and ranks over TPC-H, beside DuckDB writing the rows behind them."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import definition
from changes import BETWEEN, YEARS
from measure import Bench, Cost, header, line, literal, median, one_row, require
from workload import baseline

CHANGED = f"({YEARS[0]}) OR ({YEARS[1]})"
ORDERS = "customer JOIN orders ON c_custkey = o_custkey JOIN lineitem ON o_orderkey = l_orderkey"
STAR = "lineitem JOIN part ON l_partkey = p_partkey JOIN supplier ON l_suppkey = s_suppkey"
RATIO = "SUM(l_extendedprice * l_discount) / SUM(l_extendedprice)"
PROMOTED = "SUM(CASE WHEN p_type LIKE 'PROMO%' THEN l_extendedprice ELSE 0 END)"
LARGEST = "SELECT o_totalprice FROM orders ORDER BY o_totalprice DESC LIMIT 10"
LATEST = """SELECT o_totalprice FROM orders QUALIFY
    ROW_NUMBER() OVER (PARTITION BY o_custkey ORDER BY o_orderdate DESC, o_orderkey) = 1"""


@dataclass(frozen=True)
class Metric:
    name: str
    value: str
    # The columns that the value is made of.
    amounts: str
    source: str
    # What stands between the source and the value.
    inner: str | None = None
    by: str | None = None
    is_change: bool = False
    # For the definition: what follows `SELECT id,` in a query of its rows, and the metric of those.
    defined: tuple[str, Callable[[definition.Rows], float]] | None = None

    @property
    def query(self) -> str:
        return f"SELECT {self.value} AS v FROM {f'({self.inner})' if self.inner else self.source}"

    @property
    def explanation(self) -> str:
        players = f", ENDOGENOUS ({self.source} BY {self.by})" if self.by else ""
        change = f", CHANGE ({BETWEEN})" if self.is_change else ""
        return f"EXPLAIN SHAPLEY (TUPLES false{players}{change}) {self.query}"

    @property
    def joined_rows(self) -> str:
        tables = [joined.split()[0] for joined in self.source.split(" JOIN ")]
        ids = (
            [self.by]
            if self.by
            else [f"{table}.file_row_number AS {table}_row" for table in tables]
        )
        changed = f" WHERE {CHANGED}" if self.is_change else ""
        return f"SELECT {self.amounts}, {', '.join(ids)} FROM {self.source}{changed}"


PRICE, PRICES = "o_totalprice", "o_totalprice AS a FROM orders"
MOVED = f"o_totalprice AS a, {YEARS[0]} AS leaves FROM orders WHERE {CHANGED}"
DISCOUNTS = ["l_extendedprice * l_discount", "l_extendedprice"]
EXACT = [
    Metric(
        "ratio",
        RATIO,
        "l_extendedprice, l_discount",
        "lineitem",
        defined=("{} AS a, {} AS b FROM lineitem".format(*DISCOUNTS), definition.ratio),
    ),
    Metric(
        "ratio by part",
        RATIO,
        "l_extendedprice, l_discount",
        "lineitem",
        by="l_partkey",
        defined=(
            "sum({}) AS a, sum({}) AS b FROM lineitem GROUP BY 1".format(*DISCOUNTS),
            definition.ratio,
        ),
    ),
    Metric(
        "median", f"MEDIAN({PRICE}::DOUBLE)", PRICE, "orders", defined=(PRICES, definition.median)
    ),
    Metric(
        "variance", f"VAR_SAMP({PRICE})", PRICE, "orders", defined=(PRICES, definition.variance)
    ),
    Metric(
        "ten largest",
        f"SUM({PRICE})",
        PRICE,
        "orders",
        LARGEST,
        defined=(f"{PRICES} ORDER BY a DESC, id", definition.first_ten),
    ),
    Metric(
        "latest",
        f"SUM({PRICE})",
        f"{PRICE}, o_custkey, o_orderdate",
        "orders",
        LATEST,
        defined=(
            f"o_custkey AS b, {PRICES} ORDER BY b, o_orderdate DESC, o_orderkey",
            definition.first_of_each,
        ),
    ),
    Metric(
        "median of a change",
        f"MEDIAN({PRICE}::DOUBLE)",
        PRICE,
        "orders",
        is_change=True,
        defined=(MOVED, definition.median),
    ),
    Metric(
        "maximum of a change",
        f"MAX({PRICE})",
        PRICE,
        "orders",
        is_change=True,
        defined=(MOVED, definition.maximum),
    ),
    Metric(
        "average over a tree",
        "AVG(l_extendedprice)",
        "l_extendedprice",
        ORDERS,
        defined=(
            f"l_extendedprice AS a, o_orderkey AS parent, c_custkey AS parent2 FROM {ORDERS}",
            definition.mean,
        ),
    ),
]
SAMPLED = [
    Metric("average over a star", "AVG(l_extendedprice)", "l_extendedprice", STAR),
    Metric(
        "rounded percentage",
        f"ROUND(100.0 * {PROMOTED} / SUM(l_extendedprice), 2)",
        "l_extendedprice, p_type",
        "lineitem JOIN part ON l_partkey = p_partkey",
    ),
    Metric(
        "median by supplier",
        "MEDIAN(l_extendedprice::DOUBLE)",
        "l_extendedprice",
        "lineitem",
        by="l_suppkey",
    ),
    Metric(
        "correlation",
        "CORR(l_quantity, l_extendedprice)",
        "l_quantity, l_extendedprice",
        "lineitem",
    ),
]


def check_estimates(bench: Bench, scale: float, metric: Metric) -> None:
    """Estimates are shifted to the right sum, so the leading ones are held against other draws."""
    with bench.duckdb(scale) as connection:
        player = "player" if metric.by else "table_name, row_id"
        columns = f"{player}, shapley, error FROM {literal(bench.result)}"
        connection.execute(f"CREATE TEMP TABLE first AS SELECT {columns} LIMIT 100")
        bench.shapql(scale, metric.explanation.replace("(TUPLES", "(SEED 1, TUPLES"))
        agrees = "abs(a.shapley - b.shapley) <= a.error + b.error"
        both = f"first a LEFT JOIN (SELECT {columns}) b USING ({player})"
        (part,) = one_row(connection, f"SELECT avg(coalesce({agrees}, false)::INT) FROM {both}")
    require(part >= 0.9, f"{metric.name}: only {part:.0%} of the leaders agree between two seeds")


def check_one_value(bench: Bench, scale: float, metric: Metric) -> str:
    """Holds the last table's leader against the definition. Returns how closely that tells."""
    assert metric.defined
    table = metric.source.split(" JOIN ")[-1].split()[0]
    row_id = "coalesce(row_id, old_row_id)" if metric.is_change else "row_id"
    player = "player::BIGINT" if metric.by else row_id
    of_table = "" if metric.by else f"WHERE table_name = '{table}'"
    with bench.duckdb(scale, numbered=True) as connection:
        leader, found = one_row(
            connection, f"SELECT {player}, shapley FROM {literal(bench.result)} {of_table} LIMIT 1"
        )
        rows = f"SELECT {metric.by or f'{table}.file_row_number + 1'} AS id, {metric.defined[0]}"
        columns = connection.sql(f"SELECT COLUMNS(*)::DOUBLE FROM ({rows})").fetchnumpy()
    game = definition.Game(
        {name: np.asarray(column) for name, column in columns.items()}, metric.defined[1]
    )
    wanted, error = game.estimate(int(np.flatnonzero(game.rows["id"] == leader)[0]))
    require(abs(found - wanted) <= 4 * error, f"{metric.name}: {found}, not {wanted} ± {4 * error}")
    return f"{4 * error / abs(wanted):.1%}"


def check(bench: Bench, scale: float, metric: Metric) -> tuple[int, str, str]:
    """Checks the values. Returns their number, method and precision."""
    states = [f"WITH orders AS (FROM main.orders WHERE {year})" for year in YEARS]
    with bench.duckdb(scale) as connection:
        ends = [
            one_row(connection, f"{state} {metric.query}")[0]
            for state in states
            if metric.is_change
        ]
        wanted = ends[1] - ends[0] if ends else one_row(connection, metric.query)[0]
        figures = "count(*), any_value(method), max(error) / max(abs(shapley)), fsum(shapley)"
        found = one_row(connection, f"SELECT {figures} FROM {literal(bench.result)}")
    count, method, precision, total = found
    if precision:
        check_estimates(bench, scale, metric)
    else:
        require(abs(total / float(wanted) - 1) <= 1e-9, f"{metric.name}: {total}, not {wanted}")
    return count, method, f"{precision:.3f}" if precision else "exact"


def measure(bench: Bench, scale: float, metric: Metric) -> tuple[Cost, float]:
    ours, theirs = [], []
    for _ in range(bench.runs):
        theirs.append(baseline(bench, scale, metric.joined_rows))
        ours.append(bench.shapql(scale, metric.explanation))
    return median(ours), statistics.median(theirs)


def report(bench: Bench) -> None:
    columns = ["metric", "values", "method", "precision", "s", "MiB"]
    header(
        "Metrics at scale 1",
        *columns,
        "DuckDB s",
        "ratio",
        "time against scale 0.1",
        "leader right within",
    )
    for metric in EXACT:
        tenth = measure(bench, 0.1, metric)[0]
        cost, base = measure(bench, 1, metric)
        ratios = [f"{cost.seconds / other:.1f}" for other in (base, tenth.seconds)]
        closeness = check_one_value(bench, 1, metric)
        line(metric.name, *check(bench, 1, metric), *cost.cells, f"{base:.3f}", *ratios, closeness)
    header("Sampled metrics at scale 0.01", *columns)
    for metric in SAMPLED:
        cost = measure(bench, 0.01, metric)[0]
        line(metric.name, *check(bench, 0.01, metric), *cost.cells)
