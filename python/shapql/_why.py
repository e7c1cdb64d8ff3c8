"""From a table and a metric to when, where and how that moved."""

import sys
import warnings
from typing import Literal

from ._errors import Warning
from ._options import Names, _each
from ._result import Result
from ._session import Session


def why(
    source: object,
    metric: str,
    *,
    time: str | None = None,
    period: Literal["day", "week", "month", "quarter", "year"] | None = None,
    change: tuple[str, str] | None = None,
    by: Names | None = None,
    where: str | None = None,
    session: Session | None = None,
    show_sql: bool = False,
) -> Result:
    """When did a metric move, in which segments, and how?

    Args:
        source: A frame or a path, or with `session` a FROM clause.
        metric: An aggregate expression, such as "SUM(orders) / COUNT(*) AS conversion".
        time: The date or timestamp along which to look for a spike or a lasting shift.
        period: The length of a period; by default the shortest that the data fills.
        change: The conditions for the rows before and for those after, if they are known.
        by: The columns or expressions to tell segments by; by default all that can.
        where: A condition for the rows to look at.
        show_sql: Whether the statements that were run are written to standard error.
    """
    if change is not None and len(_each(change)) != 2:
        raise ValueError("change is two conditions: for before, and for after")
    if session is None or not isinstance(source, str):
        session = session or Session()
        session.register("source", source)
        source = "source"
    session._take_from_connections(source)
    asked = {"source": source, "metric": metric, "time": time, "period": period, "filter": where}
    table, statements = session._native.why(
        {**asked, "change": change and tuple(change), "by": _each(by)}
    )
    for statement in statements if show_sql else []:
        print(f"running: {statement}", file=sys.stderr)
    for message in table.warnings:
        warnings.warn(message, Warning, stacklevel=2)
    return Result(table)
