"""Random expressions and queries over real types, against DuckDB.

`SHAPQL_SEEDS=1000..2000` draws other cases, a hundred for each seed.
"""

import itertools
import math
import os
import random
from collections import Counter
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest
from queries import Generator, dialects
from tables import STORES, table

import shapql

SEEDS = range(*map(int, os.environ.get("SHAPQL_SEEDS", "0..9").split("..")))
EXPRESSIONS, QUERIES, EXPLANATIONS = 78, 19, 3
AT_ONCE = 6
PLAYERS = 3


def column_values(column):
    """Times as counts of microseconds, since Python has no year 10000."""
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        zone = getattr(column.type, "tz", None)
        column = column.cast(pa.timestamp("us", zone)).cast(pa.int64())
    return ["NaN" if cell != cell else cell for cell in column.to_pylist()]


def rows_of(result):
    rows = zip(*map(column_values, result.columns), strict=True)

    def rank(cell):
        return (1, str(cell)) if cell is None or isinstance(cell, str) else (0, float(cell))

    return sorted(rows, key=lambda row: [rank(cell) for cell in row])


def same(ours, theirs, slack=1e-12):
    """Arithmetic with a literal is a double here, and a decimal in DuckDB. AVG is the reverse."""
    if float in (type(ours), type(theirs)) and {type(ours), type(theirs)} <= {int, float, Decimal}:
        cut = 10.0 ** ours.as_tuple().exponent if isinstance(ours, Decimal) else 0
        return math.isclose(ours, theirs, rel_tol=slack, abs_tol=cut)
    return ours == theirs


def same_rows(ours, theirs):
    pairs = zip(ours, theirs, strict=False)
    return len(ours) == len(theirs) and all(all(map(same, *pair)) for pair in pairs)


class Pair:
    """The same tables in both engines. Each check gives "agree", "overflow" or what is wrong."""

    def __init__(self, draw, store, folder):
        tables = {name: table(draw) for name in "tu"}
        self.session = store(tables, folder)
        self.players = "t_file" if store.__name__ == "in_csv" else "t"
        self.duckdb = duckdb.connect(config={"threads": 1})
        self.duckdb.execute("PRAGMA disable_optimizer; SET TimeZone = 'UTC'")
        for name, rows in tables.items():
            self.duckdb.from_arrow(rows).create(name)

    def theirs(self, query):
        return rows_of(pa.table(self.duckdb.sql(query)))

    def compare(self, ours, expect, agree):
        """Either engine may find that a number does not fit its type. Only shapql must say so."""
        try:
            expected = expect()
        except (duckdb.OutOfRangeException, duckdb.ConversionException):
            return "overflow"
        try:
            found = rows_of(self.session.sql(ours).to_arrow())
        except shapql.Error as error:
            is_unshared = "EXPLAIN" in ours and "NaN" in str(error)
            return (
                "overflow"
                if "overflow" in str(error).lower() or is_unshared
                else f"{error}\n{ours}"
            )
        return "agree" if agree(found, expected) else f"{found}\nnot {expected}\n{ours}"

    def query(self, text):
        ours, theirs = dialects(text)
        return self.compare(ours, lambda: self.theirs(theirs), same_rows)

    def expressions(self, texts):
        columns = ", ".join(f"{text} AS c{at}" for at, text in enumerate(texts))
        outcome = self.query(f"SELECT id, {columns} FROM t")
        if outcome == "agree" or len(texts) == 1:
            return [outcome] * len(texts)
        alone = [self.expressions([text])[0] for text in texts]
        return [outcome, *alone[1:]] if set(alone) == {"agree"} else alone

    def by_definition(self, query):
        """The value for each answer and row, from the query on every set of players."""
        has_value = " AS v FROM" in query
        worths = {}
        for present in itertools.product([False, True], repeat=PLAYERS):
            absent = [0, *(row for row, is_there in enumerate(present, 1) if not is_there)]
            rows = self.theirs(f"WITH t AS (FROM main.t WHERE id NOT IN {absent}) {query}")
            worths[present] = {
                row[:-1] if has_value else row: float(row[-1] or 0) if has_value else 1
                for row in rows
            }
        values = Counter()
        for order in itertools.permutations(range(PLAYERS)):
            for count, player in enumerate(order):
                before, after = (
                    worths[tuple(player in order[:end] for player in range(PLAYERS))]
                    for end in (count, count + 1)
                )
                for key in worths[(True,) * PLAYERS]:
                    gain = after.get(key, 0) - before.get(key, 0)
                    values[(*key, player + 1)] += gain / math.factorial(PLAYERS)
        return values, max(
            [1, *(abs(worth) for table in worths.values() for worth in table.values())]
        )

    def is_run_again(self, explanation):
        plan = "SELECT * FROM" + explanation.split("FROM", 1)[1].replace(
            "SHAPLEY (", "SHAPLEY (PLAN, "
        )
        return "run the query" in self.session.sql(plan).to_dicts()[-1]["value"]

    def explanation(self, text):
        ours, theirs = dialects(text)
        columns = "k, row_id, shapley" if " AS k" in ours else "row_id, shapley"
        options = f"ENDOGENOUS ({self.players} WHERE id <= {PLAYERS})"
        ours = f"SELECT {columns} FROM (EXPLAIN SHAPLEY ({options}) {ours}) e"

        def agree(rows, expected):
            (values, scale), found = expected, {row[:-1]: row[-1] for row in rows}
            errors = (abs(found.get(key, 0) - values[key]) for key in {*found, *values})
            # A query that is run again cuts an average of decimals short, and DuckDB's is a double.
            cut = 1e-6 if "AVG(" in ours and self.is_run_again(ours) else 0
            return all(error <= 1e-9 * scale + cut for error in errors)

        return self.compare(ours, lambda: self.by_definition(theirs), agree)


@pytest.mark.filterwarnings("ignore::shapql.Warning")
@pytest.mark.parametrize("seed", SEEDS)
def test_shapql_agrees_with_duckdb(seed, tmp_path):
    draw = random.Random(seed)
    pair, generator = Pair(draw, STORES[seed % len(STORES)], tmp_path), Generator(draw)
    outcomes = Counter()
    for _ in range(EXPRESSIONS // AT_ONCE):
        outcomes.update(pair.expressions([generator.value() for _ in range(AT_ONCE)]))
    outcomes.update(pair.query(generator.query()) for _ in range(QUERIES))
    outcomes.update(pair.explanation(generator.game()) for _ in range(EXPLANATIONS))
    print(f"\nseed {seed}: {outcomes['agree']} agree, {outcomes['overflow']} overflow")
    faults = sorted(set(outcomes) - {"agree", "overflow"}, key=len)
    assert not faults, "\n\n".join(faults)
    assert outcomes["agree"] > outcomes["overflow"]
