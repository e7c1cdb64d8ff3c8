"""The workload, beside DuckDB writing one row for each joined row."""

import json
import re
import statistics
import time
from dataclasses import dataclass
from pathlib import Path

from measure import Bench, Cost, header, line, literal, median, one_row, require

TABLES = ["region", "nation", "supplier", "customer", "orders", "lineitem"]
# Its join has 6 billion rows at scale 10.
LARGEST_BASELINE = {"fan-out": 1}
LARGEST_WITH_TUPLES = 1


@dataclass(frozen=True)
class Query:
    name: str
    text: str

    @property
    def tables(self) -> list[str]:
        return [table for table in TABLES if re.search(rf"\b{table}\b", self.text)]

    @property
    def is_sum(self) -> bool:
        return "SUM(" in self.text

    @property
    def joined_rows(self) -> str:
        """The answer's columns, or for a sum the amount, and every table's row number."""
        select, source = self.text.split("GROUP BY")[0].split("FROM", 1)
        select = select.replace("DISTINCT", "").replace("SUM(", "(")
        numbers = ", ".join(f"{table}.file_row_number AS {table}_row" for table in self.tables)
        return f"{select}, {numbers} FROM {source}"


def queries() -> dict[str, Query]:
    paths = sorted((Path(__file__).parent / "workload").glob("*.sql"))
    return {p.stem: Query(p.stem, re.sub(r"--.*", "", p.read_text()).strip()) for p in paths}


def baseline(bench: Bench, scale: float, joined_rows: str) -> float:
    """Timed within this process, so DuckDB's start does not count."""
    target = bench.scratch / "baseline.parquet"
    target.unlink(missing_ok=True)
    with bench.duckdb(scale, numbered=True) as connection:
        start = time.perf_counter()
        connection.execute(f"COPY ({joined_rows}) TO {literal(target)}")
        return time.perf_counter() - start


def check(bench: Bench, scale: float, query: Query) -> tuple[int, int, str]:
    """Checks the result against DuckDB, and returns its answers, its rows and its methods."""
    with bench.duckdb(scale, numbered=True) as connection:
        connection.execute(f"CREATE VIEW result AS FROM {literal(bench.result)}")
        columns = connection.sql(query.text).columns
        keys = ", ".join(columns)
        total = columns[-1] if query.is_sum else "1"
        sums = f"SELECT {keys}, abs(fsum(shapley) / {total} - 1) AS gap FROM result GROUP BY {keys}"
        answers, gap = one_row(connection, f"SELECT count(*), max(gap) FROM ({sums})")
        require(gap <= 1e-9, f"{query.name}: an answer's values miss their sum by {gap}")
        if scale <= LARGEST_BASELINE.get(query.name, scale):
            check_players(bench, scale, query, columns)
        methods = "string_agg(DISTINCT method, ', ' ORDER BY method)"
        rows, method = one_row(connection, f"SELECT count(*), {methods} FROM result")
    return answers, rows, method


def check_players(bench: Bench, scale: float, query: Query, columns: list[str]) -> None:
    """Without self-joins, the players listed are just the rows that take part in the join."""
    keys = ", ".join(columns[:-1] if query.is_sum else columns)
    joined = literal(bench.scratch / "baseline.parquet")
    with bench.duckdb(scale) as connection:
        for table in query.tables:
            theirs = f"SELECT DISTINCT {keys}, {table}_row + 1 FROM {joined}"
            ours = (
                f"SELECT {keys}, row_id FROM {literal(bench.result)} WHERE table_name = '{table}'"
            )
            either = f"({theirs} EXCEPT ALL {ours}) UNION ALL ({ours} EXCEPT ALL {theirs})"
            (odd,) = one_row(connection, f"SELECT count(*) FROM ({either})")
            require(odd == 0, f"{query.name}: {odd} rows of {table} are missing or extra")


def check_tuples(bench: Bench, scale: float, query: Query) -> None:
    """One row in a hundred must be the table's own, as DuckDB reads it from the JSON."""
    with bench.duckdb(scale, numbered=True) as connection:
        for table in query.tables:
            stored = connection.table(table)
            types = dict(zip(stored.columns[:-1], map(str, stored.types), strict=False))
            parsed = f"row_id, unnest(from_json(tuple, '{json.dumps(types)}'))"
            rows = f"{literal(bench.result)} WHERE table_name = '{table}' AND row_id % 100 = 1"
            theirs = f"SELECT file_row_number + 1, {', '.join(types)} FROM {table}"
            theirs += " WHERE file_row_number % 100 = 0"
            odd = f"SELECT count(*) FROM (SELECT {parsed} FROM {rows} EXCEPT {theirs})"
            require(one_row(connection, odd) == (0,), f"{query.name}: a tuple of {table} is wrong")


def report(bench: Bench, scales: list[float]) -> None:
    before: dict[str, Cost] = {}
    for scale in scales:
        columns = ["query", "answers", "values", "method", "shapql s", "MiB", "DuckDB s", "ratio"]
        columns += ["time, memory against the scale before", "with tuples: s", "MiB"]
        header(f"Workload at scale {scale:g}", *columns)
        for name, query in queries().items():
            ours, theirs = [], []
            for _ in range(bench.runs):
                if scale <= LARGEST_BASELINE.get(name, scale):
                    theirs.append(baseline(bench, scale, query.joined_rows))
                ours.append(bench.shapql(scale, f"EXPLAIN SHAPLEY (TUPLES false) {query.text}"))
            cost, versus, growth = median(ours), ["", ""], ""
            if theirs:
                base = statistics.median(theirs)
                versus = [f"{base:.3f}", f"{cost.seconds / base:.2f}"]
            if last := before.get(name):
                growth = f"{cost.seconds / last.seconds:.1f}, {cost.mebibytes / last.mebibytes:.1f}"
            before[name] = cost
            checked, by_default = check(bench, scale, query), ["", ""]
            if scale <= LARGEST_WITH_TUPLES:
                sql = f"EXPLAIN SHAPLEY {query.text}"
                by_default = median([bench.shapql(scale, sql) for _ in range(bench.runs)]).cells
                check_tuples(bench, scale, query)
            line(name, *checked, *cost.cells, *versus, growth, *by_default)
