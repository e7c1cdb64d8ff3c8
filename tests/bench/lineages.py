"""The solver alone, timed inside its process."""

import csv
import itertools
import math
import os
import random
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

import workload
from measure import Bench, header, line, require


@dataclass(frozen=True)
class Solved:
    path: Path
    method: str
    seconds: float
    values: list[float]


def solve(bench: Bench, path: Path, *flags: str, threads: int = 0) -> Solved:
    """Solves a lineage without negation. With 0 threads there is one for each core."""
    command = [str(bench.binaries / "examples" / "time_lineages"), "--runs", str(bench.runs)]
    environment = os.environ | {"RAYON_NUM_THREADS": str(threads)}
    output = subprocess.check_output([*command, *flags, path], env=environment, text=True)
    _, method, seconds, texts = output.rsplit(",", 3)
    values = [float(text) for text in texts.split()]
    require(abs(math.fsum(values) - 1) <= 1e-9, f"{path.name}: the values do not sum to 1")
    return Solved(path, method, float(seconds), values)


def reference(path: Path) -> dict[int, float]:
    """The known Shapley values of a lineage's variables, which are numbered from 1."""
    if not path.with_suffix(".csv").exists():
        return {}
    with path.with_suffix(".csv").open() as file:
        return {int(row["variable"]): float(row["shapley"]) for row in csv.DictReader(file)}


def report_folder(bench: Bench, folder: Path, max_nodes: int | None) -> list[Solved]:
    flags = [] if max_nodes is None else ["--max-nodes", str(max_nodes)]
    solved = [solve(bench, path, *flags) for path in sorted(folder.glob("*.dnf"))]
    known = [one for one in solved if reference(one.path)]
    gaps = [
        abs(one.values[variable - 1] - value) / (1e-9 * abs(value) + 1e-15)
        for one in known
        if one.method != "sample"
        for variable, value in reference(one.path).items()
    ]
    require(max(gaps, default=0) <= 1, "a lineage's values are past the bound")
    header("Lineages", "lineage", "players", "method", "s", "worst gap, as a share of the bound")
    methods = ", ".join(sorted({one.method for one in known}))
    seconds, players = sum(one.seconds for one in known), sum(len(one.values) for one in known)
    worst = f"{max(gaps, default=0):.3f}"
    line(f"the {len(known)} with known values", players, methods, f"{seconds:.3f}", worst)
    for one in solved:
        if one not in known:
            line(one.path.stem, len(one.values), one.method, f"{one.seconds:.3f}", "")
    return solved


def read_once(players: int) -> str:
    """A random tree of ANDs and ORs, in which few parts have the same shape."""
    choices = random.Random(players)

    def tree(first: int, count: int, operators: str) -> str:
        if count == 1:
            return f"x{first}"
        cuts = choices.sample(range(1, count), min(count - 1, choices.randint(1, 3)))
        ends = [0, *sorted(cuts), count]
        parts = [tree(first + a, b - a, operators[::-1]) for a, b in itertools.pairwise(ends)]
        return "(" + operators[0].join(parts) + ")"

    return tree(0, players, "|&")


def grid(side: int) -> str:
    """A clause for each edge of a square grid, whose width is its side."""
    cells = [(row, column) for row in range(side) for column in range(side - 1)]
    across = [f"x{a}_{b} & x{a}_{b + 1}" for a, b in cells]
    return " | ".join(across + [f"x{b}_{a} & x{b + 1}_{a}" for a, b in cells])


def report_kernel(bench: Bench) -> None:
    path = bench.scratch / "function.txt"
    columns = ["one lane s", "vector lanes s", "ratio", "two threads s", "ratio"]
    header("The kernel, on one function", "function", *columns)
    functions = [
        ("read-once circuit, 200,000 players", read_once(200_000), ["--compiled"]),
        ("grid of 17 by 17, with compiling", grid(17), []),
    ]
    for name, text, flags in functions:
        path.write_text(text)
        lane = solve(bench, path, *flags, "--one-lane", threads=1)
        lanes, both = solve(bench, path, *flags, threads=1), solve(bench, path, *flags, threads=2)
        require(both.values == lanes.values, f"{name}: the values depend on the threads")
        require(are_close(lane, lanes), f"{name}: the values depend on the lanes")
        gains = [lane.seconds / lanes.seconds, lanes.seconds / both.seconds]
        figures = [lane.seconds, lanes.seconds, gains[0], both.seconds, gains[1]]
        line(name, *(f"{figure:.2f}" for figure in figures))

    header("Fractions", "function", "s", "DuckDB's all-orders at scale 1, s", "ratio")
    path.write_text(read_once(1000))
    exact, query = solve(bench, path, "--exact"), workload.queries()["all-orders"]
    require(are_close(exact, solve(bench, path)), "fractions and doubles differ")
    base = statistics.median(
        workload.baseline(bench, 1, query.joined_rows) for _ in range(bench.runs)
    )
    figures = [exact.seconds, base, exact.seconds / base]
    line("read-once, 1,000 players", *(f"{figure:.2f}" for figure in figures))


def are_close(a: Solved, b: Solved) -> bool:
    pairs = zip(a.values, b.values, strict=True)
    return all(math.isclose(x, y, rel_tol=1e-9, abs_tol=1e-15) for x, y in pairs)
