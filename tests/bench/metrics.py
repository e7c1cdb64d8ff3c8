"""Averages, rates, medians and ranks over TPC-H, beside DuckDB writing the rows behind them."""

import statistics
from dataclasses import dataclass

from measure import Bench, Cost, header, line, literal, median, one_row, require
from workload import baseline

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

    @property
    def query(self) -> str:
        return f"SELECT {self.value} AS v FROM {f'({self.inner})' if self.inner else self.source}"

    @property
    def explanation(self) -> str:
        players = f", ENDOGENOUS ({self.source} BY {self.by})" if self.by else ""
        return f"EXPLAIN SHAPLEY (TUPLES false{players}) {self.query}"

    @property
    def joined_rows(self) -> str:
        tables = [own.split()[0] for own in self.source.split(" JOIN ")]
        ids = [self.by] if self.by else [f"{own}.file_row_number AS {own}_row" for own in tables]
        return f"SELECT {self.amounts}, {', '.join(ids)} FROM {self.source}"


EXACT = [
    Metric("ratio", RATIO, "l_extendedprice, l_discount", "lineitem"),
    Metric("ratio by part", RATIO, "l_extendedprice, l_discount", "lineitem", by="l_partkey"),
    Metric("median", "MEDIAN(o_totalprice::DOUBLE)", "o_totalprice", "orders"),
    Metric("variance", "VAR_SAMP(o_totalprice)", "o_totalprice", "orders"),
    Metric("ten largest", "SUM(o_totalprice)", "o_totalprice", "orders", LARGEST),
    Metric("latest", "SUM(o_totalprice)", "o_totalprice, o_custkey, o_orderdate", "orders", LATEST),
    Metric("average over a tree", "AVG(l_extendedprice)", "l_extendedprice", ORDERS),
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


def check(bench: Bench, scale: float, metric: Metric) -> tuple[int, str, str]:
    """Checks the values. Returns their number, method and precision."""
    with bench.duckdb(scale) as connection:
        (wanted,) = one_row(connection, metric.query)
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
    header("Metrics at scale 1", *columns, "DuckDB s", "ratio", "time against scale 0.1")
    for metric in EXACT:
        tenth = measure(bench, 0.1, metric)[0]
        cost, base = measure(bench, 1, metric)
        ratios = [f"{cost.seconds / own:.1f}" for own in (base, tenth.seconds)]
        line(metric.name, *check(bench, 1, metric), *cost.cells, f"{base:.3f}", *ratios)
    header("Sampled metrics at scale 0.01", *columns)
    for metric in SAMPLED:
        cost = measure(bench, 0.01, metric)[0]
        line(metric.name, *check(bench, 0.01, metric), *cost.cells)
