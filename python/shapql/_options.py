"""The keywords of `explain`, and the statement that they make."""

import dataclasses
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypeVar, get_args

from . import _native
from ._errors import Error
from ._literals import identifier, literal

_T = TypeVar("_T")
Names = str | Sequence[str]
PerTable: TypeAlias = _T | Mapping[str, _T] | None
Measure = Literal["shapley", "banzhaf", "influence", "probability", "lineage"]
Method = Literal["auto", "safe_plan", "stretch", "compile", "enumerate", "sample"]

_CLAUSES = (
    "change",
    "since",
    "over",
    "where",
    "key",
    "by",
    "by_each",
    "by_segments",
    "probability",
    "weight",
)
_NUMBERS = (
    "top max_nodes precision tolerance max_steps baseline seed max_segments max_depth".split()
)


def _each(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


def _table(name: str) -> str:
    """A quoted path stays one."""
    return name if re.fullmatch(r"'(?:[^']|'')*'", name) else identifier(name)


def _factor(text: str) -> str:
    name, mixes = re.subn(r"\s+with\s+mix$", "", text, flags=re.IGNORECASE)
    return identifier(name) + " WITH MIX" * mixes


@dataclasses.dataclass
class Statement:
    """`run` takes SQL and gives the names of its columns. It is only given what reads no rows."""

    query: str
    options: dict[str, Any]
    run: Callable[[str], list[str]]

    def text(self) -> str:
        """The options stand on the first line, or lines, and the query starts a new one."""
        measure = self.options["measure"]
        if measure not in get_args(Measure):
            raise ValueError(f"measure is one of {', '.join(get_args(Measure))}")
        listed = ", ".join([*self._players(), *self._settings()])
        return f"EXPLAIN {measure.upper()} {f'({listed})' if listed else ''}\n{self.query}"

    def _settings(self) -> list[str]:
        options, settings = self.options, []
        if options["exogenous"] is not None:
            settings.append(f"EXOGENOUS ({', '.join(map(_table, _each(options['exogenous'])))})")
        if options["factors"] is not None:
            settings.append(f"FACTORS ({', '.join(map(_factor, _each(options['factors'])))})")
        if options["lag"] is not None and options["over"] is None:
            raise ValueError("lag goes with over")
        if options["previously"] is not None:
            settings.append(f"PREVIOUSLY ({options['previously'].rstrip().rstrip(';')}\n)")
        if options["missing"] is not None:
            settings.append(f"MISSING ({options['missing']})")
        for name in ("of", "method", "semiring"):
            if options[name] is not None:
                settings.append(f"{name.upper()} {identifier(options[name])}")
        for name in _NUMBERS:
            if name == "baseline" and options[name] == "all":
                settings.append("BASELINE ALL")
            elif isinstance(options[name], str | bool):
                raise TypeError(f"{name} is a number")
            elif options[name] is not None:
                settings.append(f"{name.upper()} {literal(options[name]).strip('()')}")
        switches = ("exact", "details", "balanced", "plan", "models", "possible")
        settings += [name.upper() for name in switches if options[name]]
        return settings if options["tuples"] else [*settings, "TUPLES false"]

    def _players(self) -> list[str]:
        given = {name: self.options[name] for name in _CLAUSES if self.options[name] is not None}
        shared = {
            name: setting for name, setting in given.items() if not isinstance(setting, Mapping)
        }
        mapped = {name: setting for name, setting in given.items() if isinstance(setting, Mapping)}
        named = [
            *_each(self.options["endogenous"]),
            *(t for by_table in mapped.values() for t in by_table),
        ]
        if not named and self.options["endogenous"] is not None:
            raise ValueError("endogenous names no table")
        word = "CHANGE" if {"change", "since", "over"} & set(given) else "ENDOGENOUS"
        items = [
            self._item(
                _table(t),
                shared | {n: by_table[t] for n, by_table in mapped.items() if t in by_table},
            )
            for t in dict.fromkeys(named)
        ]
        if shared and not items:
            items = self._found(word, shared)
        return [f"{word} ({', '.join(items)})"] if items else []

    def _found(self, word: str, clauses: dict[str, Any]) -> list[str]:
        """The query's tables that the clauses fit."""
        found, faults = {}, []
        start = f"EXPLAIN {'LINEAGE (SEMIRING count,' if 'weight' in clauses else 'SHAPLEY ('} PLAN"
        for table in _native.tables_of(self.query):
            try:
                item = self._item(table, clauses)
                self.run(f"{start}, {word} ({item}))\n{self.query}")
                found[table] = item
            except Error as fault:
                faults.append(fault)
        if not found:
            self.run(f"EXPLAIN SHAPLEY (PLAN)\n{self.query}")
            raise faults[0] if faults else Error("name the table with endogenous=", "query")
        found = self._own_first(found, clauses)
        # A group may span tables.
        if len(found) > 1 and set(clauses) - {"by", "by_each"}:
            fitting = f"{' and '.join(clauses)} could mean {' or '.join(found)}"
            raise Error(f"{fitting}; name the table with endogenous=", "query")
        return list(found.values())

    def _own_first(self, found: dict[str, str], clauses: dict[str, Any]) -> dict[str, str]:
        """The tables that have the columns of `by` or `by_each` themselves, if any does."""
        groups = [clauses.get("by"), *_each(clauses.get("by_each"))]
        texts = [text for names in groups for text in _each(names)]

        def has_them(table: str) -> bool:
            try:
                columns = self.run(f"SELECT * FROM {table} LIMIT 0")
                listed = ", ".join(identifier(text) if text in columns else text for text in texts)
                return bool(self.run(f"SELECT 1 FROM {table} GROUP BY {listed} LIMIT 0"))
            except Error:
                return False

        if len(found) < 2 or not texts:
            return found
        return {table: item for table, item in found.items() if has_them(table)} or found

    def _item(self, table: str, clauses: dict[str, Any]) -> str:
        columns = self.run(f"SELECT * FROM {table} LIMIT 0") if clauses else []

        def group(names: Names) -> str:
            texts = [identifier(name) if name in columns else name for name in _each(names)]
            return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"

        parts = [table]
        for name in (clause for clause in _CLAUSES if clause in clauses):
            value = clauses[name]
            if name == "change":
                if len(_each(value)) != 2:
                    raise ValueError("change is two conditions: for before, and for after")
                parts.append(f"FROM ({value[0]}) TO ({value[1]})")
            elif name == "since":
                parts.append(f"SINCE {_table(value)}")
            elif name == "over":
                lag = self.options["lag"]
                parts.append(
                    f"OVER ({group(value)}) LAG {1 if lag is None else operator.index(lag)}"
                )
            elif name in ("where", "probability", "weight"):
                parts.append(f"{name.upper()} ({group(str(value))})")
            elif name == "key":
                parts.append(f"KEY ({', '.join(map(identifier, _each(value)))})")
            elif name == "by":
                parts.append(f"BY {group(value)}")
            elif name == "by_segments":
                parts.append(f"BY SEGMENTS ({', '.join(map(group, _each(value)))})")
            else:
                parts.append(f"BY EACH ({', '.join(map(group, _each(value)))})")
        return " ".join(parts)
