"""Tables, and the statements that are run on them."""

import functools
import os
import re
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from . import _native, _notebook
from ._errors import Error, Warning
from ._literals import Parameters, Params, identifier, literal, quoted
from ._result import Result

_MAX_THREADS = 1024
_MAY_EDIT = re.compile(r"\b(insert|update|delete|truncate|create|drop|copy|execute)\b", re.I)


def _bytes(size: int | str) -> int:
    if isinstance(size, str):
        match = re.fullmatch(r"(\d+(?:\.\d+)?) *([KMGT]?)I?B?", size.strip().upper())
        size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
    if size < 1:
        raise ValueError("memory_limit is a number of bytes, or a size such as '500M' or '4G'")
    return size


def _typed(polars: Any, dtype: Any) -> Any:
    """`dtype` with text for Null, which Polars exports with a buffer that Arrow rejects."""
    if isinstance(dtype, polars.List):
        return polars.List(_typed(polars, dtype.inner))
    if isinstance(dtype, polars.Array):
        return polars.Array(_typed(polars, dtype.inner), dtype.size)
    if isinstance(dtype, polars.Struct):
        return polars.Struct({field.name: _typed(polars, field.dtype) for field in dtype.fields})
    return polars.String if dtype == polars.Null else dtype


def _stream(frame: Any) -> object:
    """The frame's capsule. A library that is not imported yet cannot have made the frame."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(frame, pandas.DataFrame) and not any(frame.index.names):
        frame = frame.reset_index(drop=True)
    elif polars and isinstance(frame, polars.LazyFrame | polars.DataFrame):
        types = frame.collect_schema().items()
        changes = {name: new for name, dtype in types if (new := _typed(polars, dtype)) != dtype}
        # Polars 1.3 has no default for the schema that is asked for.
        return frame.lazy().cast(changes).collect().__arrow_c_stream__(None)
    return frame.__arrow_c_stream__()


def _is_connection(source: object) -> bool:
    duckdb = sys.modules.get("duckdb")
    return duckdb is not None and isinstance(source, duckdb.DuckDBPyConnection)


class Session:
    """A set of tables to run SQL on. Threads can share it.

    Args:
        threads: The number of threads to work on; by default one for each core.
        memory_limit: What statements may hold before they spill to disk or fail, in bytes or as in
            "4G". The results that Python keeps are not counted.
        restricted: Allows only queries and explanations over the registered tables.
        csv: Settles what would be guessed about CSV files, as in {"dates": "dmy"}, or for one
            table {"sales.delimiter": ";"}.
        cluster: The address of a scheduler to run statements on, as in "df://host:50050".
        dialect: The system whose SQL the statements are in, until one says `SET dialect`.
    """

    __module__ = "shapql"

    def __init__(
        self,
        threads: int | None = None,
        memory_limit: int | str | None = None,
        *,
        restricted: bool = False,
        csv: Mapping[str, str] | None = None,
        cluster: str | None = None,
        dialect: Literal["duckdb", "postgresql", "snowflake", "bigquery"] | None = None,
    ) -> None:
        if threads is not None and not 1 <= threads <= _MAX_THREADS:
            raise ValueError(f"threads is a whole number from 1 to {_MAX_THREADS}")
        limit = None if memory_limit is None else _bytes(memory_limit)
        entries = [(key.rpartition("."), value) for key, value in (csv or {}).items()]
        options = [(table or None, key, value) for (table, _, key), value in entries]
        self._native = _native.Session(threads, limit, restricted, options, cluster, dialect)
        # How often a table may have changed.
        self._edits = 0
        # Those of DuckDB, each with the names of the tables that were taken from it.
        self._connections: list[tuple[Any, set[str]]] = []

    def register(self, name: str, source: object) -> None:
        """Makes a table, in place of any other of that name.

        `source` is the path of a file or a folder, a glob, a part such as "book.xlsx#Q3" or
        "postgresql://host/db#orders", or a frame of Polars, pandas, PyArrow, DuckDB or anything
        else with `__arrow_c_stream__`. A frame's row ids are positions from 1. A pandas index
        becomes columns only if it has a name.
        """
        self._edits += 1
        if isinstance(source, str | os.PathLike):
            return self._native.register_path(name, os.path.expanduser(source))
        if not hasattr(type(source), "__arrow_c_stream__") and not hasattr(
            source, "collect_schema"
        ):
            kind = type(source).__name__
            raise TypeError(f"a table is a path or has __arrow_c_stream__, and a {kind} is neither")
        try:
            capsule = _stream(source)
        except Exception as cause:
            raise Error(f"the frame cannot be read: {cause}", "data") from cause
        self._native.register_stream(name, capsule)
        for _, taken in self._connections:
            taken.discard(name)

    def register_folder(self, source: object) -> None:
        """Makes a table of each file of a folder or zip, sheet of a workbook, or database table.

        `source` is a path, an address, or a connection of DuckDB's. Each statement reads the tables
        that it names from a connection anew.
        """
        self._edits += 1
        if isinstance(source, str | os.PathLike):
            self._native.register_folder(os.path.expanduser(source))
        elif _is_connection(source):
            self._connections.append((source, set()))
        else:
            kind = type(source).__name__
            raise TypeError(
                f"tables are at a path or in a DuckDB connection, and a {kind} is neither"
            )

    def _take_from_connections(self, text: str) -> None:
        """Registers their tables whose names are in `text`, unless another table has that name."""
        listing = """SELECT table_catalog, table_schema, table_name FROM information_schema.tables
            QUALIFY row_number() OVER (PARTITION BY table_name ORDER BY table_catalog <> 'temp',
                table_catalog <> current_database(), table_schema <> current_schema()) = 1"""
        for connection, taken in self._connections:
            for *place, name in connection.execute(listing).fetchall():
                is_named = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.I)
                if is_named and (name in taken or not self._has_table(name)):
                    full_name = ".".join(map(quoted, [*place, name]))
                    self._native.register_stream(name, _stream(connection.sql(f"FROM {full_name}")))
                    taken.add(name)

    def _has_table(self, name: str) -> bool:
        try:
            return bool(self._native.sql(f"DESCRIBE {quoted(name)}", None, None).columns())
        except Error:
            return False

    def sql(self, script: str, params: Params | None = None) -> Result:
        """Runs statements, and returns the whole result of the last.

        `params` has the values for `?` and `$1` as a list, or for `$name` as a dict. Other threads
        run meanwhile, and Ctrl-C stops it. Sampling gives a `shapql.Warning`.
        """
        return self._result(script, params)

    def _result(self, script: str, params: Params | None, query_start: int = 0) -> Result:
        # An explanation has taken them already.
        self._take_from_connections("" if query_start else script)
        if isinstance(params, Sequence) and "?" in script[:query_start]:
            raise ValueError("with parameters in the options, give a dict and write $name")
        self._edits += bool(_MAY_EDIT.search(script))
        with _notebook.progress() as tick:
            table = self._native.sql(script, None if params is None else Parameters(params), tick)
        for message in table.warnings:
            warnings.warn(message, Warning, stacklevel=3)
        return Result(table, functools.partial(self._rows, self._edits))

    def _columns(self, script: str, params: Params | None) -> list[str]:
        """Spare parameters are passed over."""
        if isinstance(params, Sequence):
            params = {str(place): value for place, value in enumerate(params, 1)}
        return self._native.sql(script, Parameters(params or {}), None).columns()

    def _rows(
        self, edits: int, name: str, has_tuples: bool
    ) -> tuple[_native.Table, _native.Table | None]:
        """A table in the order of its row ids, and each row as an explanation's `tuple`."""
        if edits != self._edits and not has_tuples:
            raise Error(f"`{name}` may have changed since it was explained", "data")
        table, numbered = identifier(name), f"with_row_id({literal(name)}) AS t"
        here, there = (self._columns(f"SELECT * FROM {t} LIMIT 0", None) for t in (table, numbered))
        pairs = (f"{quoted(a)} AS {quoted(b)}" for a, b in zip(there, here, strict=False))
        rows = f"SELECT {', '.join(pairs)} FROM {numbered} ORDER BY t.row_id"
        tuples = f"SELECT tuple FROM (EXPLAIN SHAPLEY SELECT COUNT(*) FROM {table}) ORDER BY row_id"
        run = self._native.sql
        return run(rows, None, None), run(tuples, None, None) if has_tuples else None
