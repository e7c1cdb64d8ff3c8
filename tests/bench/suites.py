"""Any set of queries, each explained with every row a player, on one thread."""

import subprocess
import time
from collections import Counter
from pathlib import Path

from measure import Bench, header, line, literal, one_row, require

SECONDS = 10
# The values of at most this many players of an answer are listed.
TOP = 10


def run(bench: Bench, query: Path, prefix: str) -> subprocess.CompletedProcess[str]:
    """Runs the last statement of a file over the tables beside it, and writes `result`."""
    text = [statement for statement in query.read_text().split(";\n") if statement.strip()][-1]
    flags = ["--threads", "1", "--timeout", str(SECONDS), "-d", str(query.parent)]
    command = [str(bench.binaries / "shapql"), *flags, "-o", str(bench.result)]
    bench.result.unlink(missing_ok=True)
    script = f"{prefix}\n{text}"
    return subprocess.run(command, input=script, capture_output=True, text=True, check=False)


def failure(done: subprocess.CompletedProcess[str]) -> str:
    return next((said for said in done.stderr.splitlines() if said.startswith("error")), "")[:160]


def outcome(bench: Bench, query: Path) -> tuple[str, float, str]:
    """How a query ends, its time, and the cause if it is not explained."""
    plain = run(bench, query, "")
    if plain.returncode:
        return "does not run", 0, failure(plain)
    result = literal(bench.result)
    with bench.connect() as connection:
        (rows,) = one_row(connection, f"SELECT count(*) FROM {result}")
        start = time.perf_counter()
        done = run(bench, query, f"EXPLAIN SHAPLEY (TOP {TOP})")
        seconds = time.perf_counter() - start
        if done.returncode:
            return "too slow" if seconds >= SECONDS else "refused", seconds, failure(done)
        found, error = one_row(connection, f"SELECT count(*), max(error) FROM {result}")
    require(bool(found) == bool(rows), f"{query} has {rows} rows, and its explanation {found}")
    if not rows:
        return "no rows", seconds, ""
    if "MAX_STEPS" in done.stderr or "met no player" in done.stderr:
        return "too loose", seconds, done.stderr.splitlines()[-1][:160]
    return "sampled" if error else "exact", seconds, ""


def report(bench: Bench, folders: list[Path]) -> None:
    for folder in folders:
        header(f"The queries in {folder.name}", "query", "outcome", "s", "cause")
        outcomes: Counter[str] = Counter()
        for query in sorted(folder.rglob("*.sql")):
            kind, seconds, cause = outcome(bench, query)
            outcomes[kind] += 1
            line(query.relative_to(folder), kind, f"{seconds:.2f}", cause)
        print("\n" + ", ".join(f"{kind}: {count}" for kind, count in outcomes.most_common()))
