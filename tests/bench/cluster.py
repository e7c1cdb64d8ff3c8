"""The workload on a scheduler and two executors on loopback, beside a local run."""

import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import workload
from measure import Bench, header, line, literal, median, one_row, require

EXECUTORS = 2


@contextmanager
def service(bench: Bench, *arguments: str) -> Iterator[tuple[int, str]]:
    """Its process id, and the scheduler's address as it reports it."""
    log = bench.scratch / f"{time.monotonic_ns()}.log"
    command = [str(bench.binaries / "shapql"), *arguments]
    with log.open("w") as file, subprocess.Popen(command, stderr=file) as process:
        try:
            while not (found := re.search(r"(df://\S+)\n", log.read_text())):
                require(process.poll() is None, log.read_text())
                time.sleep(0.01)
            yield process.pid, found[1]
        finally:
            process.terminate()


def counter(pid: int, file: str, name: str) -> int:
    rows = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(row.split()[1]) for row in rows if row.startswith(name))


def compare(bench: Bench, scale: float, query: workload.Query) -> None:
    sql = f"EXPLAIN SHAPLEY (TUPLES false) {query.text}"
    local = median([bench.shapql(scale, sql) for _ in range(bench.runs)])
    expected = bench.result.rename(bench.scratch / "local.parquet")
    # Together the executors have the threads of the local run.
    threads = str(max(1, len(os.sched_getaffinity(0)) // EXECUTORS))
    with ExitStack() as stack:
        _, address = stack.enter_context(service(bench, "scheduler", "--port", "0"))
        arguments = ["executor", "--scheduler", address, "--threads", threads]
        pids = [stack.enter_context(service(bench, *arguments))[0] for _ in range(EXECUTORS)]
        remote = median([bench.shapql(scale, sql, "--cluster", address) for _ in range(bench.runs)])
        peak = max(counter(pid, "status", "VmHWM") for pid in pids) / 2**10
        written = sum(counter(pid, "io", "write_bytes") for pid in pids) / 2**20 / bench.runs
    with bench.duckdb(scale) as connection:
        pairs = f"{literal(expected)} AS a POSITIONAL JOIN {literal(bench.result)} AS b"
        odd = one_row(connection, f"SELECT count(*) FROM {pairs} WHERE a IS DISTINCT FROM b")
    require(odd == (0,), f"{query.name}: the cluster's rows differ from the local ones")
    times = [local.seconds, remote.seconds, remote.seconds / local.seconds]
    sizes = [local.mebibytes, remote.mebibytes, peak, written]
    line(query.name, *(f"{figure:.2f}" for figure in times), *(f"{figure:.0f}" for figure in sizes))


def report(bench: Bench, scales: list[float]) -> None:
    for scale in scales:
        times = ["local s", "cluster s", "ratio"]
        sizes = ["local MiB", "client MiB", "largest executor MiB", "shuffled MiB"]
        header(f"Cluster of {EXECUTORS} executors at scale {scale:g}", "query", *times, *sizes)
        for query in workload.queries().values():
            compare(bench, scale, query)
