"""Statements and explanations in one line, without a session."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Literal

from . import _native
from ._errors import Error
from ._literals import Params
from ._options import Measure, Method, Names, PerTable, Statement
from ._result import Result
from ._session import Session

# Any keyword that is no option gives a table, and a program may have a table of one of these names.
_OPTION_OR_TABLE = (
    "balanced",
    "by_segments",
    "factors",
    "lag",
    "max_depth",
    "max_segments",
    "over",
    "previously",
)


def _session(session: Session | None, tables: object, named: Mapping[str, object]) -> Session:
    session = session or Session()
    if isinstance(tables, Mapping):
        named = {**tables, **named}
    elif tables is not None:
        session.register_folder(tables)
    for name, source in named.items():
        try:
            session.register(name, source)
        except TypeError as cause:
            raise TypeError(f"`{name}` is no option, and {cause}") from None
    return session


def _earlier(session: Session, source: object, name: str = "before") -> object:
    """The name of the table that `since` means. A frame or a path becomes one."""
    if isinstance(source, Mapping):
        return {table: _earlier(session, old, f"{table} before") for table, old in source.items()}
    if source is None or isinstance(source, str):
        return source
    session.register(f"({name})", source)
    return f"({name})"


def sql(
    statement: str,
    /,
    params: Params | None = None,
    *,
    tables: object = None,
    **named: object,
) -> Result:
    """Runs SQL over frames or paths, which are given by name.

    `params` has the values for `?` and `$1` as a list, or for `$name` as a dict. `tables` is a dict
    for names that cannot be keywords, or a folder, a database or a connection of DuckDB's.

    >>> sql("SELECT ? + 1 AS n", [41]).to_dicts()
    [{'n': 42}]
    """
    return _session(None, tables, named)._result(statement, params)


def explain(
    query: str,
    /,
    params: Params | None = None,
    *,
    measure: Measure = "shapley",
    endogenous: Names | None = None,
    exogenous: Names | None = None,
    where: PerTable[str] = None,
    by: PerTable[Names] = None,
    by_each: PerTable[Sequence[Names]] = None,
    by_segments: PerTable[Names] = None,
    change: PerTable[tuple[str, str]] = None,
    since: object = None,
    over: PerTable[str] = None,
    lag: int | None = None,
    key: PerTable[Names] = None,
    factors: Names | None = None,
    previously: str | None = None,
    probability: PerTable[str | float] = None,
    weight: PerTable[str | float] = None,
    missing: str | None = None,
    possible: bool = False,
    semiring: str | None = None,
    of: str | None = None,
    top: int | None = None,
    exact: bool = False,
    method: Method | None = None,
    max_nodes: int | None = None,
    precision: float | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    baseline: float | Literal["all"] | None = None,
    details: bool = False,
    balanced: bool = False,
    max_segments: int | None = None,
    max_depth: int | None = None,
    seed: int | None = None,
    tuples: bool = True,
    plan: bool = False,
    models: bool = False,
    session: Session | None = None,
    tables: object = None,
    **named: object,
) -> Result:
    """Which rows, or groups of rows, does the query's answer owe its value or its change to?

    Tables and `params` are as in `sql`. Each other keyword is the SQL option of its name. Those
    from `where` to `weight` are for the tables in `endogenous`, or else for the table that they
    fit; a dict gives each table its own.

    Args:
        where: A condition for the rows that are players.
        by: A column or an expression whose values are the players, or a list for combinations.
        by_each: Several of those, for one explanation each.
        by_segments: Columns or expressions, or "*", by which to find the groups that stand out.
        balanced: Whether a change's groups are compared by their rates and shares.
        change: The conditions for the rows before, and for those after.
        since: The rows before: a frame, a path, or the name of a table.
        over: The column or expression whose values are periods, each to explain against the last.
        lag: Or against the one so many periods earlier.
        factors: The columns that are the players of a change, as in ["volume WITH MIX", "price"].
        previously: The query as it was, so that its edits are the players of a change.
        key: The columns by which a row before and a row after are one update.
        probability: An expression for how likely each player is to be there.
        weight: One for each player's weight in a semiring.
        missing: A condition that no returned row meets, to ask which filters are to blame.
        session: Where the tables are, and where those that are given here are registered.
    """
    options = dict(locals())
    for name in _OPTION_OR_TABLE:
        given = options[name]
        is_frame = hasattr(given, "__arrow_c_stream__") or hasattr(given, "collect_schema")
        is_path = isinstance(given, os.PathLike) or (
            isinstance(given, str)
            and name in (t.strip('"').lower() for t in _native.tables_of(query))
        )
        if is_frame or is_path:
            named[name], options[name] = given, None
    opened = _session(session, tables, named)
    options["since"] = _earlier(opened, since)
    opened._take_from_connections(f"{query} {options['since']} {options['previously']}")
    statement = Statement(query, options, lambda text: opened._columns(text, params))
    text = f"\n{query}"
    try:
        text = statement.text()
        return opened._result(text, params, query_start=len(text) - len(query))
    except Error as error:
        if error.line is None:
            raise
        # Places are told within the query, since the caller never saw the statement.
        line = error.line - text.removesuffix(query).count("\n")
        place = f"line {line}, column {error.column}" if line > 0 else "the options"
        message = re.sub(rf"line {error.line}, column \d+", place, str(error), count=1)
        where_in_query = (line, error.column) if line > 0 else ()
        raise Error(message, error.kind, *where_in_query) from None
