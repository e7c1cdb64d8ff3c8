"""Tables, and the statements that are run on them."""

import os
import re
import sys
import warnings
from collections.abc import Mapping
from typing import Any

from . import _native
from ._errors import Error, Warning
from ._result import Result

_MAX_THREADS = 1024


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
        changes = {name: new for name, own in types if (new := _typed(polars, own)) != own}
        frame = frame.lazy().cast(changes).collect()
    return frame.__arrow_c_stream__()


class Session:
    """A set of tables to run SQL on. Threads can share it.

    Args:
        threads: The number of threads to work on; by default one for each core.
        memory_limit: What joins, sorts and aggregates may hold before they spill or fail, in bytes
            or as in "4G".
        restricted: Allows only queries and explanations over the registered tables.
        csv: Settles what would be guessed about CSV files, as in {"dates": "dmy"}, or for one
            table {"sales.delimiter": ";"}.
    """

    __module__ = "shapql"

    def __init__(
        self,
        threads: int | None = None,
        memory_limit: int | str | None = None,
        *,
        restricted: bool = False,
        csv: Mapping[str, str] | None = None,
    ) -> None:
        if threads is not None and not 1 <= threads <= _MAX_THREADS:
            raise ValueError(f"threads is a whole number from 1 to {_MAX_THREADS}")
        limit = None if memory_limit is None else _bytes(memory_limit)
        entries = [(key.rpartition("."), value) for key, value in (csv or {}).items()]
        options = [(table or None, key, value) for (table, _, key), value in entries]
        self._native = _native.Session(threads, limit, restricted, options)

    def register(self, name: str, source: object) -> None:
        """Makes a table, in place of any other of that name.

        `source` is the path of a file or a folder, a glob, or a frame of Polars, pandas, PyArrow,
        DuckDB or anything else with `__arrow_c_stream__`. A frame's row ids are positions from 1.
        A pandas index becomes columns only if it has a name.
        """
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

    def sql(self, script: str) -> Result:
        """Runs statements, and returns the whole result of the last.

        Other threads run meanwhile, and Ctrl-C stops it. Sampling gives a `shapql.Warning`.
        """
        table = self._native.sql(script)
        for message in table.warnings:
            warnings.warn(message, Warning, stacklevel=2)
        return Result(table)
