"""Random expressions and queries, written for shapql and for DuckDB at once.

`«ours¦theirs»` stands where the dialects differ by right. The reason is beside each use.
"""

import random
import re
from string import Formatter

from tables import DAYS, MOMENTS

DIFFERENCE = re.compile("«([^«»¦]*)¦([^«»¦]*)»")


def dialects(text):
    """The text for shapql, and that for DuckDB."""
    return DIFFERENCE.sub(r"\1", text), DIFFERENCE.sub(r"\2", text)


def for_duckdb(before, text, after):
    return f"«¦{before}»{text}«¦{after}»"


def widened(text, sql_type):
    """DuckDB has its own rules for the type of a result. Its widest type gives the true value."""
    return for_duckdb("CAST(", text, f" AS {sql_type})")


def exactly(text):
    return widened(text, "DECIMAL(38, 10)")


def choices(kind):
    one, test = f"{{{kind}}}", "{test}"
    return [
        f"CASE WHEN {test} THEN {one} ELSE {one} END",
        f"CASE WHEN {test} THEN {one} END",
        f"COALESCE({one}, {one})",
        f"NULLIF({one}, {one})",
        f"GREATEST({one}, {one})",
        f"LEAST({one}, {one})",
    ]


def tests(left, right):
    """Conditions on a `left`. `{same}` repeats the first operand, which invites a rewrite."""
    a, b = f"{{{left}}}", f"{{{right}}}"
    return [
        *[f"{a} {{op}} {b}", f"{b} {{op}} {a}"] * 3,
        f"{a} IS {{no}} DISTINCT FROM {b}",
        f"{a} IS {{no}} NULL",
        f"{a} {{no}} BETWEEN {b} AND {b}",
        f"{a} {{no}} IN ({b}, {b})",
        f"{a} {{no}} IN ({b}, {b}, {b}, {b}, NULL)",
        f"{a} {{no}} IN ({b}, {b}, {b}, {b}) {{logic}} {{same}} {{no}} IN ({b}, {b})",
        f"{a} {{op}} {b} {{logic}} {b} {{op}} {{same}}",
        f"{a} {{op}} {{same}}",
        f"CASE {a} WHEN {b} THEN true WHEN {b} THEN NULL ELSE false END",
    ]


FACTORS = [
    *"@cents @cents @rate @rate @wide @u64".split() * 2,
    *"@i8 @i64 @u32 1 3 8.20 0.07 2.54 1.005 1.1 -0.005 4567.89 12345678901234567890123".split(),
]

# Words, and the columns and constants of each kind. `@` stands for a table.
LEAVES = {
    "op": ["=", "=", "<>", "<", "<=", ">", ">="],
    "no": ["", "NOT"],
    "logic": ["AND", "OR"],
    "whole": [
        widened(leaf, "HUGEINT")
        for leaf in [*"@i8 @i32 @i64 @u8 @u32 @id".split() * 2, *"0 1 2 3 7 -1 255 50000".split()]
    ],
    "exact": [exactly(factor) for factor in FACTORS],
    "factor": [widened(factor, "DECIMAL(30, 5)") for factor in FACTORS],
    # As in PostgreSQL, a REAL meets any other number as a double. DuckDB rounds that to a REAL.
    "real": [widened("@f32", "DOUBLE")],
    "float": [
        *["@f64"] * 6,
        "CAST(@f32 AS DOUBLE)",
        *(f"CAST('{text}' AS DOUBLE)" for text in "0 -0 0.1 2 NaN".split()),
    ],
    # DuckDB casts a long decimal to a double with two roundings.
    "short": ["@cents", "@rate", "@i32", "@i64", "0", "2", "0.1", "8.2", "(0.05 + 0.05)"],
    "day": [*["@day"] * 6, *(f"DATE '{text}'" for text in DAYS.split())],
    "time": [
        *[widened(text, "TIMESTAMP") for text in ["@secs", "@micros", "@nanos"]] * 3,
        *(f"TIMESTAMP '{text}'" for text in MOMENTS.split()),
        "TIMESTAMP '2024-01-01 12:00:00.5'",
        "TIMESTAMP '9999-12-31 23:59:59'",
    ],
    "instant": [
        *["@zoned"] * 3,
        "TIMESTAMPTZ '2024-01-01 14:00:00+02:00'",
        "TIMESTAMPTZ '2024-03-10 03:00:00-04:00'",
        "TIMESTAMPTZ '2024-01-01 00:00:00+00:00'",
    ],
    "text": [*["@word"] * 4, "@numeral", "'a'", "'ab'", "'a_b'", "''", "'10'"],
    "test": ["@flag", "@flag", "true", "false", "CAST(NULL AS BOOLEAN)"],
    "like": ["'a%'", "'%'", "'_'", "'a_b'", "'%b'", "'A'", "'%%'"],
    "regex": ["'.*'", "'^a$'", "'a.b'", "'^(a|ab)$'", r"'b\\c'", "'a_'", "'^a'", "'%'", "''"],
    "unit": ["'year'", "'month'", "'day'", "'hour'"],
    # A time whose distance from another fits every unit.
    "recent": [
        *[widened("@nanos", "TIMESTAMP")] * 4,
        *(f"TIMESTAMP '{moment}'" for moment in MOMENTS.split()),
    ],
    "span": [
        f"INTERVAL '{span}'"
        for span in "1 day,24 hours,12 hours,59 days,1 day 12 hours,-1 day,90 minutes".split(",")
    ],
    "duration": ["(" + widened("@nanos", "TIMESTAMP") + " - TIMESTAMP '2024-01-01 00:00:00')"],
    "field": ["'day'", "'hour'", "'minute'"],
    "zone": ["'UTC'", "'Asia/Kolkata'", "'America/Chicago'", "'Pacific/Auckland'"],
    "frame": [
        f"{unit} BETWEEN {ends}"
        for unit in ["ROWS", "RANGE"]
        for ends in [
            "1 PRECEDING AND CURRENT ROW",
            "2 PRECEDING AND 1 FOLLOWING",
            "3 PRECEDING AND 1 PRECEDING",
            "CURRENT ROW AND UNBOUNDED FOLLOWING",
        ]
    ],
}

COMPOUNDS = {
    "whole": [
        *[
            "({whole} + {whole})",
            "({whole} - {whole})",
            "({whole} * {whole})",
        ],
        # An unsigned number has no sign to turn.
        "(- ({whole} + 0))",
        # Integers divide as integers, and a divisor of 0 is an error, as in PostgreSQL.
        "({whole} «/¦//» NULLIF({whole}, 0))",
        "({whole} % NULLIF({whole}, 0))",
        *["({whole} & {whole})", "({whole} | {whole})", "({whole} & {same})", "({whole} * 0)"],
        "abs({whole})",
        widened("TRY_CAST({whole} AS SMALLINT)", "HUGEINT"),
        widened("TRY_CAST(@numeral AS SMALLINT)", "HUGEINT"),
        # A cast to an integer cuts, where DuckDB rounds.
        widened("TRY_CAST(«¦trunc»({exact}) AS INT)", "HUGEINT"),
        widened("length({text})", "HUGEINT"),
        widened("date_part('year', {day})", "HUGEINT"),
        widened("date_part('hour', {time})", "HUGEINT"),
        widened("date_part({field}, {recent} - {recent})", "HUGEINT"),
        widened("date_part('hour', {instant} AT TIME ZONE {zone})", "HUGEINT"),
        *choices("whole"),
    ],
    "exact": [
        *["({exact} + {exact})", "({exact} - {exact})", "({factor} * {factor})"] * 2,
        exactly("(@cents * (1 - @rate) * 1.1)"),
        *["(- ({exact} + 0))", "abs({exact})", exactly("round({exact}, 2)")],
        exactly("TRY_CAST({exact} AS DECIMAL(12, 2))"),
        *choices("exact"),
    ],
    "float": [
        *["({float} + {float})", "({float} - {float})", "({float} * {float})", "({float} * 0)"],
        *["({float} + {short})", "({float} - {same})", "({float} / 4)", "(- {float})"],
        *["abs({float})", "round({float})", "CAST({short} AS DOUBLE)"],
        *choices("float"),
    ],
    "day": ["CAST({time} AS DATE)", "CAST({instant} AT TIME ZONE {zone} AS DATE)", *choices("day")],
    "duration": ["({recent} - {recent})", "({instant} - {instant})"],
    "instant": ["({recent} AT TIME ZONE {zone})"],
    "time": [
        *["CAST({day} AS TIMESTAMP)", widened("date_trunc({unit}, {time})", "TIMESTAMP")] * 2,
        "({time} - INTERVAL '-90 minutes')",
        *["({recent} + {span})", "({recent} - {span})"],
        "(CAST({recent} AS DATE) + INTERVAL '17 hours')",
        "CAST({instant} AT TIME ZONE {zone} AS TIMESTAMP)",
        *choices("time"),
    ],
    "text": [
        *["({text} || {text})", "upper({text})", "substr({text}, 2, 1)"],
        "CAST(CAST({whole} AS BIGINT) AS TEXT)",
        *choices("text"),
    ],
    "test": [
        *[
            f"({form})"
            for pair in (
                "whole:whole whole:whole exact:exact exact:exact exact:whole float:float "
                "float:short real:short real:float day:day time:time day:time instant:instant "
                "text:text duration:span duration:duration span:span"
            ).split()
            for form in tests(*pair.split(":"))
        ],
        *[
            "({test} {logic} {test})",
            "({test} {logic} ({same} {logic} {test}))",
            "({test} {logic} NOT {same})",
            "(NOT {test})",
            "({test} IS {no} TRUE)",
            "({test} IS {no} NULL)",
            "({test} {op} {test})",
            "({text} {no} LIKE {like})",
            "({text} {no} ILIKE {like})",
            # DuckDB's ~ must match the whole text.
            "«regexp_like¦regexp_matches»({text}, {regex})",
            "«(¦regexp_matches(»{text} «~¦,» {regex})",
            *choices("test")[:3],
        ]
        * 6,
    ],
}

KEYS = ["whole", "exact", "float", "day", "time", "text", "test"]


class Generator:
    def __init__(self, draw: random.Random):
        self.draw, self.pick = draw, draw.choice

    def fill(self, form, depth=2, tables="t"):
        """`form` with a random expression for each `{kind}`."""
        text, first = "", None
        for literal, kind, _, _ in Formatter().parse(form):
            text += literal.replace("@", f"{self.pick(tables)}.")
            if kind is not None:
                part = first if kind == "same" else self.expression(kind, depth, tables)
                text, first = text + part, first or part
        return text

    def expression(self, kind, depth, tables):
        is_leaf = depth == 0 or kind not in COMPOUNDS or kind != "test" and self.draw.random() < 0.4
        return self.fill(self.pick(LEAVES[kind] if is_leaf else COMPOUNDS[kind]), depth - 1, tables)

    def value(self):
        return self.fill(f"{{{self.pick([*KEYS, 'whole', 'exact', 'test', 'test'])}}}", 3)

    def column(self, kind, table):
        """A column, since a literal with a point is a double once it has left its SELECT."""
        return self.fill(self.pick([leaf for leaf in LEAVES[kind] if "@" in leaf]), 0, table)

    def pair(self):
        """A column of each table, that can be compared."""
        kinds = self.pick([*zip(KEYS, KEYS, strict=True), ("whole", "exact"), ("day", "time")])
        return self.column(kinds[0], "t"), self.column(kinds[1], "u")

    def aggregate(self):
        """One that is a number. No large doubles cancel in it, since a sum has no order."""
        argument = self.pick(["{whole}", "{exact}"])
        calls = [f"{name}({argument})" for name in ["SUM", "SUM", "MIN", "MAX", "COUNT"]]
        calls += ["AVG(@cents)", "AVG(@i32)", "SUM(@f64)", "MAX({float})", "MIN({float})"]
        calls += [f"COUNT(DISTINCT {self.column(self.pick(KEYS), 't')})", "COUNT(*)"]
        return self.fill(self.pick(calls) + self.pick(["", "", " FILTER (WHERE {test})"]), 1)

    def source(self):
        """A FROM and a WHERE, with the columns of `t`."""
        (left, right), test = self.pair(), self.fill("{test}", self.pick([1, 1, 2]))
        other, both = self.fill("{test}", 1, "u"), self.fill("{test}", 1, "tu")
        join, no = self.pick(["", "LEFT", "RIGHT", "FULL"]), self.pick(["", "NOT"])
        order = f"{left} {self.pick(['ASC NULLS FIRST', 'DESC NULLS LAST'])}, id"
        return self.pick(
            [
                *[f"t WHERE {test}"] * 4,
                f"t {join} JOIN u ON {left} = {right} WHERE {both}",
                f"t {join} JOIN u ON {left} = {right} AND {other} WHERE u.id IS NULL OR {test}",
                f"t WHERE {left} {no} IN (SELECT {right} FROM u WHERE {other})",
                f"t WHERE {no} EXISTS (SELECT 1 FROM u WHERE {left} = {right} AND {other})",
                f"t WHERE {left} >= (SELECT {right} FROM u WHERE id = 5)",
                f"(SELECT * FROM t ORDER BY {order} LIMIT 7 OFFSET 2) t WHERE {test}",
            ]
        )

    def framed(self):
        """Each row's id, and as `w` an aggregate over a frame that moves."""
        calls = ["SUM(@i32)", "SUM(@f64)", "AVG(@f64)", "COUNT(DISTINCT @i8)", "MAX(@cents)"]
        call, parts = self.pick(calls), self.pick(["", "PARTITION BY flag"])
        return self.fill(f"SELECT id, {call} OVER ({parts} ORDER BY id {{frame}}) AS w FROM t")

    def recursion(self):
        """A walk along the ids, which carries a number as `w`."""
        start, step = self.pick(
            [
                ("CAST(1 AS BIGINT)", "w + COALESCE(i8, 0)"),
                ("CAST(1 AS DOUBLE)", "w * COALESCE(rate, 1)"),
                ("CAST(0 AS BIGINT)", "w + CASE WHEN flag THEN 1 ELSE 0 END"),
            ]
        )
        union, stride = self.pick(["UNION", "UNION ALL"]), self.pick(["1", "4"])
        return (
            f"WITH RECURSIVE r(n, w) AS (SELECT CAST(0 AS BIGINT), {start} {union} "
            f"SELECT t.id, {step} FROM r JOIN t ON t.id = n + 1 OR t.id = n + {stride}) "
            "SELECT n, w FROM r"
        )

    def game(self):
        """A query whose last column is named `v` if the game is its value."""
        key, source = self.column(self.pick(KEYS), "t"), self.source()
        return self.pick(
            [
                f"SELECT DISTINCT {key} AS k FROM {source}",
                f"SELECT SUM(w) AS v FROM ({self.pick([self.framed, self.recursion])()}) s",
                f"SELECT {self.aggregate()} AS v FROM {source}",
                f"SELECT {key} AS k, {self.aggregate()} AS v FROM {source} GROUP BY 1",
            ]
        )

    def query(self):
        kind, operation = self.pick(KEYS), self.pick(["UNION", "EXCEPT", "INTERSECT ALL"])
        key, other = self.column(kind, "t"), self.column(kind, "u")
        window = f"(PARTITION BY {key} ORDER BY {self.column(self.pick(KEYS), 't')} NULLS LAST)"
        return self.pick(
            [
                lambda: f"SELECT t.id FROM {self.source()}",
                self.game,
                self.game,
                self.framed,
                self.recursion,
                lambda: f"SELECT {self.aggregate()} AS a, {self.aggregate()} AS b FROM t",
                lambda: f"SELECT {key} FROM {self.source()} {operation} SELECT {other} FROM u",
                lambda: f"SELECT id, rank() OVER {window} AS a, SUM(i32) OVER {window} AS b FROM t",
            ]
        )()
