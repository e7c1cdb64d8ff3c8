"""Running, timing and reporting."""

import os
import statistics
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float

    @property
    def cells(self) -> list[str]:
        return [f"{self.seconds:.3f}", f"{self.mebibytes:.0f}"]


def median(costs: Sequence[Cost]) -> Cost:
    """The median time, and the highest peak of memory."""
    return Cost(statistics.median(c.seconds for c in costs), max(c.mebibytes for c in costs))


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"wrong result: {what}")


def literal(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def one_row(connection: duckdb.DuckDBPyConnection, query: str) -> tuple[Any, ...]:
    return connection.execute(query).fetchall()[0]


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


@dataclass(frozen=True)
class Bench:
    binaries: Path
    data: Path
    scratch: Path
    runs: int

    @property
    def result(self) -> Path:
        return self.scratch / "result.parquet"

    def tables(self, scale: float) -> Path:
        folder = self.data / f"tpch-{scale:g}"
        # The generator writes this table last.
        if not (folder / "lineitem.parquet").exists():
            command = ["generate", "tpch", "--scale", str(scale), str(folder)]
            subprocess.run([self.binaries / "shapql", *command], check=True, capture_output=True)
        return folder

    def connect(self) -> duckdb.DuckDBPyConnection:
        return duckdb.connect().execute("SET enable_progress_bar = false")

    def duckdb(self, scale: float, *, numbered: bool = False) -> duckdb.DuckDBPyConnection:
        connection = self.connect()
        for path in self.tables(scale).glob("*.parquet"):
            scan = f"read_parquet({literal(path)}, file_row_number = {numbered})"
            connection.execute(f"CREATE VIEW {path.stem} AS SELECT * FROM {scan}")
        return connection

    def shapql(self, scale: float, sql: str, *flags: str) -> Cost:
        return self.run(["-d", str(self.tables(scale)), *flags], sql)

    def run(self, flags: Sequence[str], sql: str) -> Cost:
        """One whole process, which writes `result`."""
        self.result.unlink(missing_ok=True)
        return self.process(["-o", str(self.result), *flags, "-c", sql])

    def process(self, arguments: Sequence[str]) -> Cost:
        command = [str(self.binaries / "shapql"), *arguments]
        start = time.perf_counter()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            # A child's peak, as `wait` reports it, includes this process's memory before the exec.
            status, peak = Path(f"/proc/{process.pid}/status"), 0
            while os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
                lines = status.read_text().splitlines()
                peak = max([peak, *(int(t.split()[1]) for t in lines if t.startswith("VmHWM"))])
                time.sleep(0.002)
            seconds = time.perf_counter() - start
            errors = process.communicate()[1]
        require(process.returncode == 0, f"{arguments}\n{errors}")
        return Cost(seconds, peak / 1024)
