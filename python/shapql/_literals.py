"""Python's values and names, as SQL."""

import datetime
import itertools
import math
import numbers
import re
import uuid
from collections.abc import Mapping, Sequence
from decimal import Decimal

from ._errors import Error

Params = Sequence[object] | Mapping[str, object]


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def identifier(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) else quoted(name)


def _text(value: object) -> str:
    return "'" + str.replace(f"{value}", "'", "''") + "'"


def _number(digits: str) -> str:
    return f"({digits})" if digits.startswith("-") else digits


def literal(value: object) -> str:
    match value:
        case None:
            return "NULL"
        case bool():
            return str(value)
        case str():
            return _text(str.__str__(value))
        case uuid.UUID():
            return _text(value)
        case bytes() | bytearray():
            return f"X'{value.hex()}'"
        case numbers.Integral():
            return _number(str(int(value)))
        case Decimal() if value.is_finite():
            return _number(f"{value:f}")
        case numbers.Real() | Decimal():
            real = float(value)
            return _number(repr(real)) if math.isfinite(real) else f"CAST('{real}' AS DOUBLE)"
        # pandas' missing time is a datetime, and unequal to itself.
        case datetime.datetime() if value != value:
            return "NULL"
        case datetime.datetime() if value.utcoffset() is None:
            return f"TIMESTAMP {_text(value.isoformat())}"
        case datetime.datetime():
            naive = value.astimezone(datetime.timezone.utc).replace(tzinfo=None)
            return f"({literal(naive)} AT TIME ZONE 'UTC')"
        case datetime.date():
            return f"DATE {_text(value.isoformat())}"
        case datetime.time() if value.tzinfo is None:
            return f"TIME {_text(value.isoformat())}"
        case datetime.timedelta():
            parts = f"{value.days} days {value.seconds} seconds {value.microseconds} microseconds"
            return f"INTERVAL '{parts}'"
        case list() | tuple():
            return f"make_array({', '.join(map(literal, value))})"
    if type(value).__module__ == "numpy" and type(value).__name__ in ("bool", "bool_"):
        return literal(bool(value))
    raise TypeError(f"a {type(value).__name__} cannot be a parameter")


class Parameters:
    """Gives the literal for each `?`, `$1` or `$name` of one script."""

    def __init__(self, params: Params) -> None:
        if isinstance(params, str | bytes) or not isinstance(params, Sequence | Mapping):
            raise TypeError("params is a list, for ? and $1, or a dict, for $name")
        self._is_list = isinstance(params, Sequence)
        pairs = params.items() if isinstance(params, Mapping) else enumerate(params, 1)
        self._literals = {str(name): literal(value) for name, value in pairs}
        self._unused = set(self._literals)
        self._places = itertools.count(1)

    def __call__(self, name: str) -> str | None:
        name = name or str(next(self._places))
        self._unused.discard(name)
        return self._literals.get(name)

    def finish(self) -> None:
        """A spare value in a list may mean that the others are out of place."""
        if self._is_list and self._unused:
            raise Error(f"the statement has no parameter {min(map(int, self._unused))}", "query")
