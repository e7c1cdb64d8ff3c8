"""Random tables, and the definitions, by SQLite running a query on each set of players."""

import itertools
import math
import random
import sqlite3
from fractions import Fraction

import polars

import shapql

COLUMNS = {"e": ["a", "b", "p"], "v": ["k", "x", "p"]}
REACH = "WITH RECURSIVE r(n) AS (SELECT 1 UNION SELECT b FROM r JOIN e ON a = n)"


def tables(seed):
    draw = random.Random(seed)
    chances = [0.0, 1.0, 0.5, 0.25, 0.3, 0.9, 0.1]
    return {
        "e": [(draw.randint(1, 3), draw.randint(1, 4), draw.choice(chances)) for _ in range(5)],
        "v": [(draw.randint(1, 4), draw.randint(-2, 5), draw.choice(chances)) for _ in range(3)],
    }


def session(rows):
    opened = shapql.Session(threads=2)
    for name, some in rows.items():
        opened.register(name, polars.DataFrame(some, schema=COLUMNS[name], orient="row"))
    return opened


def players(rows):
    return {f"{name}:{at}": row for name in rows for at, row in enumerate(rows[name], 1)}


def run(query, present):
    connection = sqlite3.connect(":memory:")
    for name, columns in COLUMNS.items():
        connection.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
    for name, row in present.items():
        connection.execute(f"INSERT INTO {name[0]} VALUES (?, ?, ?)", row)
    rows = connection.execute(query).fetchall()
    connection.close()
    return rows


def sets(names):
    sizes = range(len(names) + 1)
    return [frozenset(subset) for size in sizes for subset in itertools.combinations(names, size)]


def values(worth, names, measure="shapley"):
    n, found = len(names), {}
    for name in names:
        found[name] = 0.0
        for subset in sets([other for other in names if other != name]):
            ways = n * math.comb(n - 1, len(subset)) if measure == "shapley" else 2 ** (n - 1)
            found[name] += (worth[subset | {name}] - worth[subset]) / ways
    return found


def chance(subset, rows):
    each = (Fraction(str(row[2])) for row in rows.values())
    return math.prod(p if name in subset else 1 - p for name, p in zip(rows, each, strict=True))


def expected_values(worth, rows, measure):
    found = dict.fromkeys(rows, 0.0)
    for present in worth:
        if weight := float(chance(present, rows)):
            for name, value in values(worth, list(present), measure).items():
                found[name] += weight * value
    return found
