"""Calls for each line of the dialects' table, from the kinds of its arguments."""

import itertools
import random
from pathlib import Path

TABLE = Path(__file__).parents[3] / "dialects/src/rewrites.txt"
ROWS = 24
COPIES = 3

TIMES = ["2024-02-29 23:59:59.999999", "2023-12-31 00:00:00", "2021-01-03 12:30:45.25"]
TIMES += [
    "1969-12-31 18:05:09.5",
    "2000-01-01 00:00:00",
    "2024-03-31 01:30:00",
    "2025-01-31 08:00:00",
]
TEXTS = ["", "a", " a b ", "Ab,cd,,e", "€5 日本語", "a.b$1", "aab12ab3", "7"]
JSON = [
    '{"a":1,"b":{"c":"x"}}',
    '{"a":"text","b":[1,2]}',
    '{"a":null}',
    '[5,"six",[7]]',
    "{}",
    "[]",
]
UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
# By kind, a column's type and its values besides NULL.
COLUMNS = {
    "int": ("INT", [0, 1, -1, 2, 7, -7, 12, 100]),
    "small": ("INT", [0, 1, -1, 2, -2, 3]),
    "count": ("INT", [0, 1, 2, 3, 5, 20]),
    "year": ("INT", [1969, 2000, 2024]),
    "month": ("INT", [1, 2, 12]),
    "day": ("INT", [1, 15, 28]),
    "hour": ("INT", [0, 12, 23]),
    "minute": ("INT", [0, 30, 59]),
    "letter": ("INT", [65, 97, 382]),
    "often": ("INT", [4, 4, 4, 4, 4, 4, 4, 4, 4, 1, 9]),
    "float": ("FLOAT8", [0, 0.5, -0.5, 1.5, 2.5, -2.5, 1, 123.456, 0.001]),
    "decimal": ("DECIMAL(12, 3)", [0, 0.5, -0.5, 2.5, 1.005, -14.45, 1250]),
    "bool": ("BOOLEAN", ["true", "false"]),
    "text": ("TEXT", TEXTS),
    "digits": ("TEXT", ["7", " 12 ", "-3", "2.5", "x"]),
    "date": ("DATE", [time[:10] for time in TIMES]),
    "timestamp": ("TIMESTAMP", TIMES),
    "instant": ("TIMESTAMPTZ", [f"{time}+00" for time in TIMES]),
    "json": ("JSON", JSON),
}
LITERALS = {
    "interval": ["INTERVAL '1 month'", "INTERVAL '3 days'", "INTERVAL '90 minutes'"],
    "stride": ["INTERVAL '3 months'", "INTERVAL '15 minutes'", "INTERVAL '7 days'"],
    "origin": ["TIMESTAMP '1960-01-04 00:00:00'"],
    "part": [f"'{part}'" for part in "year quarter month week day hour minute second".split()],
    "zone": ["'America/New_York'", "'Asia/Kolkata'"],
    "place": ["1", "2", "4"],
    "places": ["0", "1", "2", "-1"],
    "group": ["0", "1"],
    "low": ["-1", "10"],
    "high": ["3"],
    "fraction": ["0", "0.25", "0.5", "0.9", "1"],
    "padding": ["','", "'ab'"],
    "regex": ["'(a)b?'", "'([0-9]+)'", "'(.+)'", "'^(a|b)$'"],
    "replacement": ["''", r"'<\1>'", "'$1'"],
    "format": ["'%Y-%m-%d %H:%M:%S'", "'%a %b %-d, %y %I%p'", "'%j %B %A %f'"],
    "pattern": ["'YYYY-MM-DD HH24:MI:SS'", "'Mon DD, YY HH12 AM'"],
    "written": ["'2024-02-29 13:05:09'"],
    "zoned": ["'2024-04-08T23:39:20.5-07:00'", "'2024-04-08 00:05:00+14'", "'2024-04-08 10:00'"],
    "path": ["'$.a'", "'$.b.c'", "'$.b[1]'", "'$[0]'", "'a'"],
    "key": ["'a'", "'b'", "1", "-1"],
    "keys": ["'{b,c}'", "'{b,1}'"],
    "name": ["'a'", "'b'", "'c'"],
    "one": ["5"],
    "unique": ["id"],
    "list": ["ARRAY[int_0, count_1, 2]", "CASE WHEN bool_0 THEN ARRAY[3, 1, 2] END"],
    "sorted": ["text_0"],
}
UNIONS = {
    "any": ["int", "text"],
    "number": ["int", "float", "decimal"],
    "time": ["date", "timestamp"],
}
FORMS = {
    "at:index": "({})[{}]",
    "interval:of": "{1} * INTERVAL '1 day'",
    "is:similar": "{} SIMILAR TO {}",
    "not:similar": "{} NOT SIMILAR TO {}",
    "cast:int": "CAST({} AS INT)",
    "try:int": "TRY_CAST({} AS BIGINT)",
    "cast:date": "CAST({} AS DATE)",
    "try:date": "TRY_CAST({} AS DATE)",
    "cast:timestamp": "CAST({} AS TIMESTAMP)",
    "try:timestamp": "TRY_CAST({} AS TIMESTAMP)",
    "extract": "EXTRACT({} FROM {})",
}
WINDOWS = "row_number rank dense_rank percent_rank cume_dist ntile lag lead"
WINDOWS += " first_value last_value nth_value"
# They have no one right value.
CHANGING = "random current_date current_timestamp now today localtimestamp"


def create_table():
    """The same statement for every system."""
    draw, columns = random.Random(0), {"id": list(map(str, range(ROWS)))}
    for (kind, (name, values)), copy in itertools.product(COLUMNS.items(), range(COPIES)):
        cells = [*(f"'{value}'" for value in values), "NULL"]
        drawn = draw.sample((cells * ROWS)[:ROWS], ROWS)
        columns[f"{kind}_{copy}"] = [f"CAST({cell} AS {name})" for cell in drawn]
    rows = ", ".join(f"({', '.join(row)})" for row in zip(*columns.values(), strict=True))
    return f"CREATE TABLE t AS SELECT * FROM (VALUES {rows}) AS v ({', '.join(columns)})"


def lines(letter):
    """For each line that a user can call in a dialect, its names and the kinds of its arguments."""
    for line in TABLE.read_text().splitlines():
        if line.startswith("#") or letter not in line[:6]:
            continue
        names, kinds = line[6:].replace(" ~> ", " => ").split(" => ")[0][:-1].split("(", 1)
        if not names.startswith("_") and "unchecked" not in kinds:
            yield names.split(), [kind for kind in kinds.split(", ") if kind]


def arguments(kind, place):
    if kind[0] in "@=":
        return [
            word if word.isdigit() and "t|" not in kind else f"'{word}'"
            for word in kind[1:].split("|")
        ]
    if kind in LITERALS:
        return LITERALS[kind]
    return [f"{member}_{place % COPIES}" for member in UNIONS.get(kind, [kind])]


def written(name, kinds, given):
    if name.startswith("type:"):
        value = "date_0" if "time" in name else f"'{UUID}'" if "uuid" in name else "'1'"
        return (
            f"CAST({value} AS {name[5:].replace('_', ' ')})::TEXT"
            if "uuid" in name
            else f"CAST({value} AS {name[5:].replace('_', ' ')})"
        )
    if name == "cast:text":
        return f"CAST({given[0]} AS {'VARCHAR(2)' if given[1:] else 'TEXT'})"
    if name in FORMS:
        return FORMS[name].format(
            *(word.strip("'") if name == "extract" else word for word in given)
        )
    if not name[0].isalpha():
        return f"({given[0]}){'::JSON' * ('json' in kinds)} {name} ({given[1]})"
    if ":" in name:
        order = given[-1] + " DESC" * name.endswith("descending")
        return f"{name.split(':')[0]}({', '.join(given[:-1])}) WITHIN GROUP (ORDER BY {order})"
    call = f"{name}({', '.join(given)}{' ORDER BY id' * ('sorted' in kinds)})"
    return call + " OVER (PARTITION BY bool_1 ORDER BY small_2, id)" * (name in WINDOWS.split())


def calls(name, kinds, most=12):
    """Some of the ways to call a line, the same each time."""
    if kinds[-1:] == ["..."]:
        kinds = kinds[:-1] + kinds[-2:-1] * (name not in ["lag", "lead"])
    if name.endswith(":int") and kinds == ["text"]:
        kinds = ["digits"]
    if name.split(":")[-1] in ["date", "timestamp"] and kinds == ["text"]:
        kinds = ["zoned"]
    if name == "strftime":
        kinds = ["format" if kind == "text" else kind for kind in kinds]
    if name == "substring" and kinds[1] == "text":
        kinds = ["text", "regex"]
    ways = list(itertools.product(*map(arguments, kinds, itertools.count())))
    drawn = random.Random(name).sample(ways, min(most, len(ways)))
    return [] if name in CHANGING.split() else [written(name, kinds, given) for given in drawn]
