"""Over time: how often `why` names a planted day, and what `OVER`, `FACTORS` and `why` cost."""

import datetime
import statistics
import time
from pathlib import Path

import duckdb
import numpy as np

from measure import Bench, header, line, literal, median, one_row, require

METRICS = ["SUM(bought) / COUNT(*)", "AVG(amount)", "SUM(amount)", "COUNT(*)"]
SIZES = {"device": 3, "plan": 4, "channel": 6, "country": 12}
FIRST_DAY = datetime.date(2023, 1, 1)
MONTH = "date_trunc('month', o_orderdate)"
YEARS = [
    f"l_shipdate >= '{year}-01-01' AND l_shipdate < '{year + 1}-01-01'" for year in (1995, 1996)
]
BRIDGE = """SELECT SUM(volume * price * (1 - discount)) FROM (
    SELECT l_partkey, SUM(l_quantity::DOUBLE) AS volume,
    AVG(l_extendedprice::DOUBLE / l_quantity::DOUBLE) AS price,
    AVG(l_discount::DOUBLE) AS discount FROM lineitem {} GROUP BY l_partkey)"""


def write_year(path: Path, seed: int, kind: str) -> tuple[int, str]:
    """About 3,000 visits a day, with growth and a weekly pattern. Gives what is planted.

    A segment of 10% to 35% of the rows loses 70% on that day, or 40% from it on.
    """
    draw, metric = np.random.default_rng(seed), METRICS[seed // 2 % len(METRICS)]
    weekly, days = draw.uniform(0.75, 1.25, (2, 7)), np.arange(365)
    day = np.repeat(
        days, draw.poisson(2500 * (1 + draw.uniform(0, 0.6)) ** (days / 365) * weekly[0, days % 7])
    )
    codes = {
        name: (size * draw.random(len(day)) ** 1.3).astype(np.int8) for name, size in SIZES.items()
    }
    inside, planted = np.zeros(len(day), bool), int(draw.integers(20, 345))
    while not 0.1 <= inside.mean() <= 0.35:
        row, named = draw.integers(len(day)), draw.choice(list(SIZES), draw.integers(1, 3), False)
        inside = np.all([codes[name] == codes[name][row] for name in named], axis=0)
    factors = {"spike": np.where(day == planted, 0.3, 1), "shift": np.where(day >= planted, 0.6, 1)}
    factor = np.where(inside, factors.get(kind, 1), 1)
    level = weekly[1, day % 7] * (1 if metric == "COUNT(*)" else factor)
    rows = {
        "day": day,
        **codes,
        "bought": (draw.random(len(day)) < 0.5 * level).astype(np.int8),
        "amount": level * draw.lognormal(3, 0.6, len(day)),
        "kept": draw.random(len(day)) < (factor if metric == "COUNT(*)" else 1),
    }
    texts = ", ".join(f"'v' || {name} AS {name}" for name in SIZES)
    with duckdb.connect() as connection:
        date = f"DATE '{FIRST_DAY}' + day::INT AS day"
        table = f"SELECT {date}, {texts}, bought, amount FROM t WHERE kept"
        connection.register("t", rows).execute(f"COPY ({table}) TO {literal(path)}")
    return planted, " AND ".join(
        f"{name} = 'v{codes[name][row]}'" for name in SIZES if name in named
    )


def report_years(bench: Bench) -> None:
    header("Made-up years", "planted", "years", "right day", "and segment", "a finding of any kind")
    table, digest = bench.scratch / "year.parquet", bench.scratch / "digest.md"
    for kind, seeds in [
        ("spike", range(0, 50, 2)),
        ("shift", range(1, 50, 2)),
        ("nothing", range(50, 70)),
    ]:
        days = segments = findings = 0
        for seed in seeds:
            planted, segment = write_year(table, seed, kind)
            asked = ["why", str(table), "-m", METRICS[seed // 2 % len(METRICS)], "--time", "day"]
            asked += [word for name in SIZES for word in ("--by", name)]
            bench.process([*asked, "-o", str(bench.result)])
            first = f"SELECT period, player, place FROM {literal(bench.result)} ORDER BY place"
            period, player, place = one_row(duckdb.connect(), first)
            is_on_time = abs((period - FIRST_DAY).days - planted) <= (kind == "shift")
            days, segments = days + is_on_time, segments + (is_on_time and player == segment)
            bench.process([*asked, "-o", str(digest)])
            findings += place is not None or "No day and no lasting shift" not in digest.read_text()
        line(kind, len(seeds), *((days, segments) if kind != "nothing" else ("", "")), findings)


def seconds(connection: duckdb.DuckDBPyConnection, queries: list[str], runs: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        for query in queries:
            connection.execute(query).fetchall()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(runs))


def report_speed(bench: Bench, flights: Path | None) -> None:
    header("Periods and factors at scale 1", "question", "s", "MiB", "baseline s", "ratio")
    with bench.duckdb(1) as connection:
        for metric, option in [("SUM", ""), ("AVG", ""), ("AVG", ", BALANCED")]:
            query = f"{metric}(o_totalprice) FROM orders"
            change = f"CHANGE (orders OVER {MONTH} BY o_orderpriority)"
            statement = f"EXPLAIN SHAPLEY ({change}{option}) SELECT {query}"
            cost = median([bench.shapql(1, statement) for _ in range(bench.runs)])
            base = seconds(
                connection, [f"SELECT {MONTH}, o_orderpriority, {query} GROUP BY ALL"], bench.runs
            )
            months = [
                float(value)
                for _, value in connection.execute(
                    f"SELECT {MONTH}, {query} GROUP BY 1 ORDER BY 1"
                ).fetchall()
            ]
            sums = (
                f"SELECT period, fsum(shapley) FROM {literal(bench.result)} GROUP BY 1 ORDER BY 1"
            )
            found = [total for _, total in connection.execute(sums).fetchall()]
            require(np.allclose(found, np.diff(months), rtol=0, atol=1e-8 * max(months)), statement)
            line(
                f"{metric} OVER 80 months{option}",
                *cost.cells,
                f"{base:.3f}",
                f"{cost.seconds / base:.1f}",
            )

        change = f"CHANGE (lineitem FROM {YEARS[0]} TO {YEARS[1]})"
        statement = (
            f"EXPLAIN SHAPLEY ({change}, FACTORS (volume, price, discount)) {BRIDGE.format('')}"
        )
        cost = median([bench.shapql(1, statement) for _ in range(bench.runs)])
        plain = [BRIDGE.format(f"WHERE {year}") for year in YEARS]
        before, after = (one_row(connection, query)[0] for query in plain)
        total = one_row(connection, f"SELECT fsum(shapley) FROM {literal(bench.result)}")[0]
        require(abs(total - (after - before)) <= 1e-9 * after, statement)
        base = seconds(connection, plain, bench.runs)
        line("FACTORS by part", *cost.cells, f"{base:.3f}", f"{cost.seconds / base:.1f}")
    if flights:
        asked = [
            "why",
            str(flights),
            "-m",
            "AVG(dep_delay)",
            "--time",
            "make_date(year, month, day)",
        ]
        cost = median(
            [
                bench.process([*asked, "-o", str(bench.scratch / "page.html")])
                for _ in range(bench.runs)
            ]
        )
        query = "SELECT month, day, AVG(dep_delay) FROM flights GROUP BY 1, 2"
        base = median(
            [bench.run(["-t", f"flights={flights}"], query) for _ in range(bench.runs)]
        ).seconds
        line(f"why on {flights.name}", *cost.cells, f"{base:.3f}", f"{cost.seconds / base:.1f}")
