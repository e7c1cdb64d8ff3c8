"""Other tools that compute the same values, where they are installed."""

import importlib
import itertools
import multiprocessing
import subprocess
import sys
import time
import warnings
from pathlib import Path

import provenance
import workload
from lineages import Solved, reference
from measure import Bench, header, line, literal, median, one_row

LEXASHAP_SECONDS = 10
PROVSQL_SECONDS = 60
PROVSQL_SCALE = 0.01
PROVSQL_DATABASE = "shapql_bench"
# On fan-out it does not heed its time limit.
PROVSQL_QUERIES = ["open-orders", "late-orders", "returns", "local-trade", "all-orders"]
PROVSQL_MODES = ["semiring", "boolean"]


def run_lexashap(checkout: Path, path: Path) -> tuple[float, dict[int, float]]:
    sys.path.insert(0, str(checkout))
    sys.setrecursionlimit(100_000)
    warnings.simplefilter("ignore")
    module = importlib.import_module("Algorithms.LExaShap.ShapleyCircuit")
    rows = [row.split() for row in path.read_text().splitlines() if row[:1].isdigit()]
    clauses = [{int(variable) for variable in row if variable != "0"} for row in rows]
    start = time.perf_counter()
    scores = {int(name): pair[1] for name, pair in module.DNFCircuit(clauses).banzhaf_values}
    seconds = time.perf_counter() - start
    # It leaves out a common factor.
    total = sum(scores.values())
    return seconds, {name: float(score / total) for name, score in scores.items()}


def report_lexashap(checkout: Path, ours: list[Solved]) -> None:
    finished, right, theirs = [], 0, 0.0
    for one in ours:
        with multiprocessing.Pool(1) as pool:
            job = pool.apply_async(run_lexashap, (checkout, one.path))
            try:
                # The extra second is for its imports.
                seconds, values = job.get(LEXASHAP_SECONDS + 1)
            except (multiprocessing.TimeoutError, ArithmeticError, RecursionError):
                continue
        if seconds <= LEXASHAP_SECONDS:
            finished.append(one)
            theirs += seconds
            known = reference(one.path) or dict(enumerate(one.values, 1))
            right += all(abs(values.get(name, 0) - value) <= 1e-9 for name, value in known.items())
    our_seconds = sum(one.seconds for one in finished)
    columns = ["finished", "right to 1e-9", "LExaShap s", "shapql s", "ratio"]
    header(f"LExaShap, within {LEXASHAP_SECONDS} s a lineage", *columns)
    ratio = f"{theirs / our_seconds:.0f}" if finished else ""
    line(f"{len(finished)} of {len(ours)}", right, f"{theirs:.1f}", f"{our_seconds:.4f}", ratio)


def psql(script: str, database: str = PROVSQL_DATABASE, *, check: bool = True) -> str:
    command = ["psql", "--no-psqlrc", "-qAt", "--set=ON_ERROR_STOP=1", database]
    done = subprocess.run(command, input=script, capture_output=True, text=True, check=check)
    return done.stdout.strip() if done.returncode == 0 else ""


def load_provsql(bench: Bench) -> None:
    psql("CREATE EXTENSION provsql CASCADE")
    rows = literal(bench.scratch / "rows.csv")
    with bench.duckdb(PROVSQL_SCALE) as connection:
        for table in workload.TABLES:
            connection.execute(f"COPY {table} TO {rows} (HEADER false)")
            described = connection.execute(f"DESCRIBE {table}").fetchall()
            columns = ", ".join(f"{name} {kind}" for name, kind, *_ in described)
            psql(f"CREATE TABLE {table} ({columns});\n\\copy {table} FROM {rows} CSV")
            psql(f"SET search_path = public, provsql; SELECT add_provenance('{table}'); ANALYZE")


def ask_provsql(query: str, mode: str, question: str) -> tuple[float, float | None]:
    """Its time, and the number that `question` makes of the table `lineages`, if it finishes."""
    script = f"""
        SET search_path = public, provsql;
        SET statement_timeout = '{PROVSQL_SECONDS}s';
        SET provsql.provenance = '{mode}';
        CREATE TEMP TABLE lineages AS SELECT provenance() AS root FROM ({query}) AS answers;
        SELECT remove_provenance('lineages');
        {question}"""
    start = time.perf_counter()
    found = psql(script, check=False)
    seconds = time.perf_counter() - start
    # A backend that did not heed its time limit, and was killed, makes the server start again.
    while not psql("SELECT pg_sleep(1); SELECT 1", check=False):
        time.sleep(1)
    return seconds, float(found.split()[-1]) if found else None


def told(seconds: float, gap: float | None) -> str:
    if gap is None:
        return f"no result after {seconds:.0f} s"
    return f"{seconds:.2f} s, off by {gap:.0e}"


def report_certain(bench: Bench) -> None:
    header(f"ProvSQL at scale {PROVSQL_SCALE}", "query", "shapql s", *PROVSQL_MODES)
    gap = """SELECT max(abs(total - 1)) FROM (
        SELECT sum(value) AS total FROM lineages, shapley_all_vars(root) GROUP BY root) AS sums"""
    for name in PROVSQL_QUERIES:
        query = workload.queries()[name]
        sql = f"EXPLAIN SHAPLEY (TUPLES false) {query.text}"
        cost = median([bench.shapql(PROVSQL_SCALE, sql) for _ in range(bench.runs)])
        workload.baseline(bench, PROVSQL_SCALE, query.joined_rows)
        workload.check(bench, PROVSQL_SCALE, query)
        theirs = [told(*ask_provsql(query.text, mode, gap)) for mode in PROVSQL_MODES]
        line(name, f"{cost.seconds:.3f}", *theirs)


def report_uncertain(bench: Bench) -> None:
    """The total takes ProvSQL's quicker mode, right or not, or else its time limit."""
    for table in workload.TABLES:
        chance = f"set_prob(provenance(), {provenance.chance(table)})"
        psql(f"SET search_path = public, provsql; SELECT {chance} FROM {table}")
    columns = ["query", "question", "shapql s", *PROVSQL_MODES]
    header(f"ProvSQL with probabilities at scale {PROVSQL_SCALE}", *columns)
    questions = {
        "probability": "SELECT sum(probability_evaluate(root)) FROM lineages",
        "shapley": "SELECT sum(value) FROM lineages, shapley_all_vars(root)",
    }
    ours, theirs = {}, 0.0
    for name, kind in itertools.product(PROVSQL_QUERIES, questions):
        sql = f"EXPLAIN {kind} {provenance.uncertain(workload.queries()[name])}"
        cost = median([bench.shapql(PROVSQL_SCALE, sql) for _ in range(bench.runs)])
        (total,) = one_row(bench.connect(), f"SELECT fsum({kind}) FROM {literal(bench.result)}")
        ours[name, kind] = cost.seconds, total
    for (name, kind), (seconds, total) in ours.items():
        query = workload.queries()[name].text
        runs = [ask_provsql(query, mode, questions[kind]) for mode in PROVSQL_MODES]
        theirs += min([PROVSQL_SECONDS, *(run[0] for run in runs if run[1] is not None)])
        cells = [told(took, None if found is None else abs(found - total)) for took, found in runs]
        line(name, kind, f"{seconds:.3f}", *cells)
    spent = sum(timing[0] for timing in ours.values())
    line("total", "", f"{spent:.3f}", f"{theirs:.1f} s", f"{theirs / spent:.0f} times")


def report_provsql(bench: Bench, *, is_uncertain: bool) -> None:
    psql(f"CREATE DATABASE {PROVSQL_DATABASE}", "postgres")
    try:
        load_provsql(bench)
        (report_uncertain if is_uncertain else report_certain)(bench)
    finally:
        psql(f"DROP DATABASE {PROVSQL_DATABASE} WITH (FORCE)", "postgres")
