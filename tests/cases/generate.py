"""Fills in `expected` for the cases beside this file: DuckDB runs each on every set of players.

To add a case, append a line with these fields, and run `python tests/cases/generate.py`:

- `name`, `options` and `query`, as shapql is given them;
- `value`, the column whose value is explained, unless it is the presence of answers;
- `game`, the query to run on the sets, if a LIMIT or HAVING of `query` only chooses the answers.

It shares nothing with shapql, and knows only the options that the cases use.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import duckdb

FOLDER = Path(__file__).parent
FILES = ["cases.jsonl", "change.jsonl", "chance.jsonl"]
TABLES = ["dept", "emp", "project"]
CLAUSES = "WHERE|BY|PROBABILITY|SINCE|KEY|FROM|TO"

Case = dict[str, Any]
Answer = tuple[tuple[str, Any], ...]
# Entry s is for the set of players whose members are the bits of s.
Worths = list[Fraction]


@dataclass
class Row:
    cells: tuple[Any, ...]
    # None for a row that is always there.
    player: str | None = None
    # Whether it is there until its player comes.
    leaves: bool = False
    chance: Fraction = Fraction(1)


def exact(number: Any) -> Fraction:
    """The fraction that a double stands for. The tables are small, and so are the denominators."""
    return Fraction(number).limit_denominator(10**6)


def column(table: str, expression: str) -> list[Any]:
    return [
        row[0]
        for row in duckdb.execute(f"SELECT {expression} FROM '{FOLDER / table}.csv'").fetchall()
    ]


def stored(table: str) -> list[tuple[Any, ...]]:
    return duckdb.execute(f"FROM '{FOLDER / table}.csv'").fetchall()


def clauses_by_table(case: Case) -> dict[str, dict[str, str]]:
    """The tables that have players: `emp BY source` gives {"emp": {"BY": "source"}}."""
    read = [
        table
        for table in TABLES
        if re.search(rf"\b(FROM|JOIN|,) {table}\b|, {table} \w", case["query"])
    ]
    listed = re.fullmatch(r"(EXOGENOUS|ENDOGENOUS|CHANGE) \((.*)\)", case["options"])
    if not listed:
        return {table: {} for table in read}
    if listed[1] == "EXOGENOUS":
        return {table: {} for table in read if table not in listed[2].split(", ")}
    items = re.split(rf", (?=(?:{'|'.join(TABLES)})\b(?!,))", listed[2])
    words = [re.split(rf" ({CLAUSES}) ", item) for item in items]
    return {table: dict(zip(rest[::2], rest[1::2], strict=True)) for table, *rest in words}


def plain_rows(table: str, clauses: dict[str, str]) -> Iterator[Row]:
    names = column(table, clauses.get("BY", f"'{table}:' || row_number() OVER ()"))
    plays = column(table, clauses.get("WHERE", "true"))
    chances = column(table, clauses.get("PROBABILITY", "1"))
    for cells, name, is_player, chance in zip(stored(table), names, plays, chances, strict=True):
        yield Row(cells, name if is_player else None, chance=exact(chance))


def changed_rows(table: str, clauses: dict[str, str]) -> Iterator[Row]:
    """The rows of both states. One that is in both has no player."""
    sources = [table, clauses.get("SINCE", table)]
    after, before = (dict(enumerate(stored(source), 1)) for source in sources)
    if "SINCE" in clauses:
        for cells in (Counter(after.values()) & Counter(before.values())).elements():
            for state in (after, before):
                del state[next(row_id for row_id, other in state.items() if other == cells)]
            yield Row(cells)
    else:
        is_after, is_before = (column(table, clauses[word]) for word in ("TO", "FROM"))
        sides = {
            row_id: (bool(is_after[row_id - 1]), bool(is_before[row_id - 1])) for row_id in after
        }
        yield from (Row(cells) for row_id, cells in after.items() if all(sides[row_id]))
        after = {row_id: cells for row_id, cells in after.items() if sides[row_id] == (True, False)}
        before = {
            row_id: cells for row_id, cells in before.items() if sides[row_id] == (False, True)
        }

    # Under a KEY, the two versions of a row are one player.
    updates: dict[int, int] = {}
    if "KEY" in clauses:
        new_keys, old_keys = (column(source, clauses["KEY"]) for source in sources)
        updates = {
            old: new for old in before for new in after if old_keys[old - 1] == new_keys[new - 1]
        }
    old_ids = {new: old for old, new in updates.items()}
    for leaves, source, state in [(False, sources[0], after), (True, sources[1], before)]:
        for row_id, cells in state.items():
            if "BY" in clauses:
                name = column(source, clauses["BY"])[row_id - 1] or "(null)"
            elif leaves:
                name = f"{table}:{row_id}>{updates.get(row_id, '')}"
            else:
                name = f"{table}:{old_ids.get(row_id, '')}>{row_id}"
            yield Row(cells, name, leaves)


class Database:
    """The tables of a case, as views of the rows that one set of players has."""

    def __init__(self, case: Case) -> None:
        self.value: str | None = case.get("value")
        self.is_change = case["options"].startswith("CHANGE")
        rows_of = changed_rows if self.is_change else plain_rows
        tables = {table: [Row(cells) for cells in stored(table)] for table in TABLES}
        tables |= {
            table: list(rows_of(table, clauses))
            for table, clauses in clauses_by_table(case).items()
        }
        self.chances = {
            row.player: row.chance for rows in tables.values() for row in rows if row.player
        }
        self.players = sorted(self.chances)

        self.connection = duckdb.connect(config={"threads": 1})
        for table, rows in tables.items():
            self.connection.execute(f"""
                CREATE TABLE all_{table} AS
                SELECT *, 0 AS bit, false AS leaves FROM '{FOLDER / table}.csv' LIMIT 0;
                CREATE VIEW {table} AS SELECT * EXCLUDE (bit, leaves) FROM all_{table}
                WHERE bit = 0 OR (getvariable('present') & bit = 0) = leaves
            """)
            for row in rows:
                cells = [
                    *row.cells,
                    1 << self.players.index(row.player) if row.player else 0,
                    row.leaves,
                ]
                self.connection.execute(
                    f"INSERT INTO all_{table} VALUES ({', '.join('?' * len(cells))})", cells
                )

    def answers(self, query: str, present: int) -> dict[Answer, Fraction]:
        """Each answer with its worth. An aggregate beside the value is no part of an answer."""
        result = self.connection.execute(f"SET VARIABLE present = {present}; {query}")
        names = [description[0] for description in result.description]
        aggregates = re.findall(r"\b(?:COUNT|SUM)\([^()]*\) AS (\w+)", query)
        found = {}
        for cells in result.fetchall():
            row = dict(zip(names, cells, strict=True))
            worth = exact(row.pop(self.value) or 0) if self.value else Fraction(1)
            found[tuple(cell for cell in row.items() if cell[0] not in aggregates)] = worth
        return found


def values(worths: Worths, players: list[str], measure: str) -> dict[str, str]:
    """The definition: a weighted mean of what each player adds to the sets that lack it."""
    count, found = len(players), {}
    for place, player in enumerate(players):
        value = Fraction(0)
        for others in (others for others in range(len(worths)) if not others >> place & 1):
            ways = (
                count * math.comb(count - 1, others.bit_count())
                if measure == "shapley"
                else 2 ** (count - 1)
            )
            value += (worths[others | 1 << place] - worths[others]) / ways
        if value:
            found[player] = str(value)
    return found


def expected_worths(worths: Worths, chances: list[Fraction]) -> Worths:
    """The mean worth of each set, if each member is there only with its chance."""
    for place, chance in enumerate(chances):
        worths = [
            chance * worth + (1 - chance) * worths[present & ~(1 << place)]
            for present, worth in enumerate(worths)
        ]
    return worths


def expected(case: Case) -> list[dict[str, Any]]:
    database = Database(case)
    players, is_uncertain = database.players, "PROBABILITY" in case["options"]
    results = [
        database.answers(case.get("game") or case["query"], present)
        for present in range(1 << len(players))
    ]
    returned = database.answers(case["query"], len(results) - 1)
    others = results if is_uncertain else results[:1] if database.is_change else []

    found = []
    for answer in sorted(set(returned).union(*others), key=repr):
        worths = [result.get(answer, Fraction(0)) for result in results]
        entry: dict[str, Any] = {"answer": dict(answer)}
        if is_uncertain:
            chances = [database.chances[player] for player in players]
            presence = expected_worths([Fraction(answer in result) for result in results], chances)
            worths = expected_worths(worths, chances)
            entry |= {"returned": answer in returned, "probability": str(presence[-1])}
            entry |= {"expected": str(worths[-1])} if database.value else {}
        elif database.is_change:
            entry |= {"before": str(worths[0]), "after": str(worths[-1])}
        measures = ["shapley"] if is_uncertain or database.is_change else ["shapley", "banzhaf"]
        found.append(entry | {measure: values(worths, players, measure) for measure in measures})
    return found


def regenerated(path: Path) -> str:
    cases = map(json.loads, path.read_text().splitlines())
    return "".join(json.dumps(case | {"expected": expected(case)}) + "\n" for case in cases)


if __name__ == "__main__":
    for name in FILES:
        (FOLDER / name).write_text(regenerated(FOLDER / name))
