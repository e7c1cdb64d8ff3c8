"""Which input rows does a SQL answer owe its existence or its value to, and how much?

>>> import polars, shapql
>>> bids = polars.DataFrame({"price": [120, 90]})
>>> shapql.explain("SELECT MAX(price) FROM bids", bids=bids).to_polars()["shapley"].to_list()
[75.0, 45.0]
"""

from ._errors import Error, Warning
from ._explain import explain, sql
from ._formula import Formula, Value
from ._native import __version__
from ._result import Result
from ._session import Session
from ._why import why

__all__ = [
    "Error",
    "Formula",
    "Result",
    "Session",
    "Value",
    "Warning",
    "__version__",
    "explain",
    "sql",
    "why",
]
