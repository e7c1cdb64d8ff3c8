"""`BY SEGMENTS`: how often it names a known cause, and what a search costs beside a `GROUP BY`."""

import csv
import re
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import duckdb
import numpy as np
from numpy.typing import NDArray

from measure import Bench, header, line, literal, median, one_row, require

Columns = dict[str, NDArray[np.generic]]

RAW_METRICS = [
    "COUNT(*)",
    "SUM(amount)",
    "AVG(amount)",
    "SUM(bought) * 1.0 / COUNT(*)",
    "MEDIAN(amount)",
    "COUNT(DISTINCT visitor)",
]
JOINED = """lineitem JOIN orders ON l_orderkey = o_orderkey JOIN customer ON o_custkey = c_custkey
    JOIN nation ON c_nationkey = n_nationkey JOIN part ON l_partkey = p_partkey"""
YEARS = [
    f"l_shipdate >= '{year}-01-01' AND l_shipdate < '{year + 1}-01-01'" for year in (1995, 1996)
]
TEN = """l_shipmode, l_shipinstruct, l_linenumber, l_tax, o_orderpriority, c_mktsegment, n_name,
    p_brand, p_container, p_size"""
THIRTY = f"""{TEN}, l_returnflag, l_linestatus, l_quantity, l_discount, l_suppkey, o_orderstatus,
    o_clerk, o_totalprice, c_acctbal, n_regionkey, p_mfgr, p_type, p_retailprice, l_partkey % 50,
    l_orderkey % 7, o_custkey % 100, l_suppkey % 13, substr(c_phone, 4, 1), substr(p_name, 1, 1),
    substr(o_clerk, 15, 1)"""


@dataclass(frozen=True)
class Case:
    """A table `t` whose column `late` tells the states apart."""

    rows: Columns
    items: list[str]
    metric: str
    causes: list[str]


def draw_causes(
    random: np.random.Generator, rows: Columns, items: list[str], count: int, least: float
) -> Iterable[tuple[str, NDArray[np.bool_]]]:
    """Conditions on one to three items, for `least` to 15% of the rows, with little overlap."""
    taken = np.zeros(len(rows["late"]), bool)
    while count:
        row, named = random.integers(len(taken)), random.choice(items, random.integers(1, 4), False)
        inside = np.all([rows[item] == rows[item][row] for item in named], axis=0)
        if least <= inside.mean() <= 0.15 and (inside & taken).sum() < 0.3 * min(
            inside.sum(), taken.sum() or np.inf
        ):
            taken, count = taken | inside, count - 1
            yield " AND ".join(f"{item} = '{rows[item][row]}'" for item in named), inside


def named(codes: NDArray[np.int64]) -> NDArray[np.str_]:
    return np.char.add("v", codes.astype(str))


def visits(seed: int, count: int = 120_000) -> Case:
    """Raw rows with skewed columns. Traffic grows by a fifth, and every fifth case has no cause."""
    random, metric = np.random.default_rng(seed), RAW_METRICS[seed % len(RAW_METRICS)]
    visitor, sizes = random.integers(0, count // 2, count), [3, 5, 8, 12, 40, 120]
    codes = [(size * random.random(count // 2) ** 1.6).astype(np.int64)[visitor] for size in sizes]
    items = [f"c{size}" for size in sizes]
    rows: Columns = {item: named(column) for item, column in zip(items, codes, strict=True)}
    late = random.random(count) < 0.55
    rows |= {"late": late, "visitor": visitor}
    causes = dict(
        draw_causes(random, rows, items, int(random.integers(1, 4)) if seed % 5 else 0, 0.03)
    )
    factor = np.prod(
        [np.ones(count), *(np.where(inside & late, 0.45, 1) for inside in causes.values())], axis=0
    )
    level = random.lognormal(0, 0.2, sizes[2])[codes[2]] * (1 if "COUNT(" in metric[:6] else factor)
    rows |= {
        "amount": level * random.lognormal(3, 0.7, count),
        "bought": (random.random(count) < 0.3 * level).astype(int),
    }
    kept = random.random(count) < (factor if "COUNT(" in metric[:6] else 1)
    return Case({name: column[kept] for name, column in rows.items()}, items, metric, list(causes))


def forecasts(seed: int) -> Case:
    """20,000 cells of skewed sizes, with errors of 1% to 15%. A cause may have only 4."""
    random, shape = np.random.default_rng(seed), [(20, 10, 10, 10), (50, 20, 5, 4)][seed % 2]
    items, cells = [f"c{at}" for at in range(4)], np.indices(shape).reshape(4, -1)
    rows: Columns = {
        item: named(np.tile(column, 2)) for item, column in zip(items, cells, strict=True)
    }
    rows["late"] = late = np.repeat([False, True], 20_000)
    forecast = random.lognormal(4, random.uniform(0.3, 1.2), 20_000)
    amount = np.concatenate(
        [forecast, forecast * random.normal(1, random.uniform(0.01, 0.15), 20_000)]
    )
    causes = dict(
        draw_causes(random, rows, items, int(random.integers(1, 4)) if seed % 5 else 0, 0)
    )
    for inside in causes.values():
        amount[inside & late] *= random.uniform(0.1, 0.6) ** random.choice([1, -0.7])
    return Case(rows | {"amount": amount}, items, "SUM(amount)", list(causes))


def found_in(bench: Bench, table: Path, items: Iterable[str], metric: str) -> list[str]:
    change = f"t FROM NOT late TO late BY SEGMENTS ({', '.join(items)})"
    bench.run(["-t", f"t={table}"], f"EXPLAIN SHAPLEY (CHANGE ({change})) SELECT {metric} FROM t")
    listed = f"SELECT player FROM {literal(bench.result)} WHERE place IS NOT NULL"
    return [player for (player,) in duckdb.execute(listed).fetchall()]


def score_planted(bench: Bench, name: str, make: Callable[[int], Case], count: int) -> None:
    """A found segment is a planted one if they share 80% of the rows of their union."""
    hits = listed = alarms = quiet = 0
    for case in map(make, range(count)):
        with duckdb.connect() as connection:
            connection.register("t", case.rows)
            connection.execute(f"COPY t TO {literal(bench.scratch / 't.parquet')}")
            found = found_in(bench, bench.scratch / "t.parquet", case.items, case.metric)
            overlap = "SELECT count_if(({0}) AND ({1})) >= 0.8 * count_if(({0}) OR ({1})) FROM t"
            for cause in case.causes:
                hits += any(one_row(connection, overlap.format(cause, other))[0] for other in found)
        listed += len(found) + len(case.causes)
        quiet, alarms = quiet + (not case.causes), alarms + bool(found and not case.causes)
    line(name, count, f"{2 * hits / listed:.3f}", f"{alarms} of {quiet}")


def score_incidents(bench: Bench, folder: Path) -> None:
    """A found segment is right only if it has just the comparisons of a published cause."""
    hits = listed = 0
    with (folder / "causes.csv").open(encoding="utf-8") as file:
        incidents = list(csv.DictReader(file))
    for incident in incidents:
        rows = (
            f"FROM {literal(folder / 'rows.parquet')} WHERE incident = {int(incident['incident'])}"
        )
        duckdb.execute(f"COPY ({rows}) TO {literal(bench.scratch / 't.parquet')}")
        metric = "SUM(amount) * 1.0 / SUM(viewers)"
        texts = found_in(bench, bench.scratch / "t.parquet", incident["columns"].split(), metric)
        found = {
            frozenset(re.sub("[' ]", "", part) for part in text.split(" AND ")) for text in texts
        }
        causes = {frozenset(cause.split("&")) for cause in incident["causes"].split(";")}
        hits, listed = hits + len(found & causes), listed + len(found) + len(causes)
    line("incidents", len(incidents), f"{2 * hits / listed:.3f}", "")


def report_causes(bench: Bench, incidents: Path | None) -> None:
    header("Finding segments", "cases", "count", "F1", "alarms without a cause")
    score_planted(bench, "raw rows", visits, 30)
    score_planted(bench, "forecasts", forecasts, 60)
    if incidents:
        score_incidents(bench, incidents)


def report_speed(bench: Bench) -> None:
    header("A search at scale 1", "items", "segments", "s", "MiB", "DuckDB s", "ratio")
    revenue = "SUM(l_extendedprice)"
    with bench.duckdb(1) as connection:
        states = [
            one_row(connection, f"SELECT {revenue} FROM lineitem WHERE {year}")[0] for year in YEARS
        ]
        grouped = f"""CREATE OR REPLACE TEMP TABLE cells AS SELECT {TEN}, {YEARS[1]}, {revenue}
            FROM {JOINED} WHERE {YEARS[0]} OR {YEARS[1]} GROUP BY ALL"""
        theirs = []
        for _ in range(bench.runs):
            start = time.perf_counter()
            connection.execute(grouped)
            theirs.append(time.perf_counter() - start)
        for count, items in [(10, TEN), (30, THIRTY)]:
            change = f"lineitem FROM {YEARS[0]} TO {YEARS[1]} BY SEGMENTS ({items})"
            statement = f"EXPLAIN SHAPLEY (CHANGE ({change})) SELECT {revenue} FROM {JOINED}"
            cost, base = (
                median([bench.shapql(1, statement) for _ in range(bench.runs)]),
                statistics.median(theirs),
            )
            found, total = one_row(
                connection, f"SELECT count(place), fsum(shapley) FROM {literal(bench.result)}"
            )
            require(
                abs(total - float(states[1] - states[0])) <= 1e-9 * float(states[1]),
                f"{count} items: {total}",
            )
            line(count, found, *cost.cells, f"{base:.3f}", f"{cost.seconds / base:.1f}")
