"""Reads DuckDB files for shapql. Each line of input is a request, and gets a line in reply.

The reply is its error, and the number of rows that were copied. Either may be null.
"""

import sys

# A file in the working folder must not pass for a module.
sys.path[:] = [folder for folder in sys.path if folder]

import importlib.metadata  # noqa: E402
import json  # noqa: E402
import os  # noqa: E402
import threading  # noqa: E402
from typing import Any, cast  # noqa: E402

import duckdb  # noqa: E402

BATCH_ROWS = 1 << 14
# The database that is in use while no file is. No file can have this name.
NO_FILE = '"no/file"'
# At most one. It is an instance of DuckDB in memory, to which a file is attached.
connections: list[duckdb.DuckDBPyConnection] = []


def load_pyarrow() -> Any:
    """PyArrow, or None if it is missing or broken."""
    try:
        # NumPy takes twice as long to load as PyArrow, which does without it from version 18.
        if int(importlib.metadata.version("pyarrow").split(".")[0]) >= 18:
            sys.modules.setdefault("numpy", cast(Any, None))
        return importlib.import_module("pyarrow")
    except ImportError:
        return None


pyarrow = load_pyarrow()


def copy(query: str, path: str, as_parquet: str) -> "int | None":
    """Arrow's format is the faster one, but needs PyArrow."""
    if pyarrow is None:
        connections[0].execute(as_parquet)
        return None

    # A relation's rows come with one copy fewer than those of `execute`.
    result, rows = connections[0].sql(query), 0
    reader = "to_arrow_reader" if "to_arrow_reader" in dir(result) else "fetch_arrow_reader"
    batches = getattr(result, reader)(BATCH_ROWS)
    with pyarrow.ipc.new_stream(path, batches.schema) as file:
        for batch in batches:
            file.write_batch(batch)
            rows += batch.num_rows
    return rows


def attached() -> str:
    """The name that DuckDB gave the file, quoted. Its views may rely on it."""
    query = "SELECT database_name FROM duckdb_databases() WHERE readonly AND NOT internal"
    [(name,)] = connections[0].execute(query).fetchall()
    return '"' + str(name).replace('"', '""') + '"'


def attach(quoted_path: str) -> None:
    if not connections:
        connections.append(duckdb.connect(":memory:"))
        connections[0].execute("SET enable_progress_bar = false")
        connections[0].execute(f"ATTACH ':memory:' AS {NO_FILE}; USE {NO_FILE}; DETACH memory")
    connections[0].execute(f"ATTACH {quoted_path} (READ_ONLY)")
    connections[0].execute(f"USE {attached()}.main")


def answer(action: str, *arguments: str) -> None:
    error = rows = None
    try:
        if action == "copy":
            rows = copy(*arguments)
        elif action == "attach":
            attach(*arguments)
        elif action == "detach":
            connections[0].execute(f"USE {NO_FILE}; DETACH {attached()}")
        else:
            connections.pop().close()
    except Exception as cause:
        error = str(cause)
    print(json.dumps([error, rows]), flush=True)


for line in sys.stdin:
    threading.Thread(target=answer, args=json.loads(line)).start()
# The end of the input also stops a query that is under way.
os._exit(0)
