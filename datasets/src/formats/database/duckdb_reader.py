"""Reads DuckDB files for shapql. Each line of input is a request, and gets a line in reply.

The reply is its error, and the number of rows that were copied. Either may be null.
"""

import sys

# A file in the working folder must not pass for a module.
sys.path[:] = [folder for folder in sys.path if folder]

import importlib.util  # noqa: E402
import json  # noqa: E402
import os  # noqa: E402
import threading  # noqa: E402

import duckdb  # noqa: E402

BATCH_ROWS = 1 << 14
connections: list[duckdb.DuckDBPyConnection] = []


def copy(query: str, path: str, as_parquet: str) -> "int | None":
    """Arrow's format is the faster one, but needs PyArrow."""
    if not importlib.util.find_spec("pyarrow"):
        connections[0].execute(as_parquet)
        return None
    import pyarrow

    # A relation's rows come with one copy fewer than those of `execute`.
    result, rows = connections[0].sql(query), 0
    reader = "to_arrow_reader" if "to_arrow_reader" in dir(result) else "fetch_arrow_reader"
    batches = getattr(result, reader)(BATCH_ROWS)
    with pyarrow.ipc.new_stream(path, batches.schema) as file:
        for batch in batches:
            file.write_batch(batch)
            rows += batch.num_rows
    return rows


def answer(action: str, *arguments: str) -> None:
    error = rows = None
    try:
        if action == "copy":
            rows = copy(*arguments)
        elif action == "open":
            connections.append(duckdb.connect(arguments[0], read_only=True))
            connections[0].execute("SET enable_progress_bar = false")
        elif connections:
            connections.pop().close()
    except Exception as cause:
        error = str(cause)
    print(json.dumps([error, rows]), flush=True)


for line in sys.stdin:
    threading.Thread(target=answer, args=json.loads(line)).start()
# The end of the input also stops a query that is under way.
os._exit(0)
