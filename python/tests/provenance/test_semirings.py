"""Semirings, against a list of all derivations."""

import math
from collections import Counter

import pytest

import definition
import shapql
from definition import REACH


def joins(players):
    edges, marks = ({k: row for k, row in players.items() if k[0] == table} for table in "ev")
    for s in edges:
        yield from ((edges[s][0], [s, t]) for t in edges if edges[s][1] == edges[t][0])
        yield from ((edges[s][0], [s, m]) for m in marks if edges[s][1] == marks[m][0])


def paths(players, forward=False, at=1, path=()):
    yield at, list(path)
    for name, (a, b, _) in players.items():
        if name[0] == "e" and a == at and name not in path and (b > a or not forward):
            yield from paths(players, forward, b, (*path, name))


FORWARD = REACH.replace("a = n", "a = n AND b > a")
QUERIES = [
    ("SELECT s.a FROM e s, e t WHERE s.b = t.a UNION SELECT a FROM e, v WHERE b = k", joins),
    (f"{FORWARD} SELECT n FROM r", lambda present: paths(present, True)),
    (
        f"{FORWARD.replace('UNION', 'UNION ALL')} SELECT n FROM r",
        lambda present: paths(present, True),
    ),
    (f"{REACH} SELECT n FROM r", paths),
]


def monomial(text):
    parts = [factor.partition("^") for factor in text.split("*")]
    names = [name for name, _, power in parts if ":" in name for _ in range(int(power or 1))]
    return tuple(sorted(names)), 1 if ":" in parts[0][0] else int(parts[0][0])


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_against_their_derivations(seed):
    (query, derive), rows = QUERIES[seed % len(QUERIES)], definition.tables(seed)
    players, session, by_answer = definition.players(rows), definition.session(rows), {}
    for key, names in derive(players):
        by_answer.setdefault(key, []).append(tuple(sorted(names)))

    def found(semiring):
        options = f"ENDOGENOUS (e WEIGHT p, v WEIGHT p), SEMIRING {semiring}"
        result = session.sql(f"EXPLAIN LINEAGE ({options}) {query}").to_polars().rows()
        assert {row[0] for row in result} == set(by_answer)
        return [(by_answer[key], *rest) for key, *rest in result]

    for derivations, why in found("why"):
        least = {
            tuple(sorted(set(a)))
            for a in derivations
            if not any(set(b) < set(a) for b in derivations)
        }
        assert why == sorted(map(list, least))
    for name, pick, times in [
        ("cheapest", min, sum),
        ("likeliest", max, math.prod),
        ("clearance", min, lambda levels: max(levels, default=0)),
    ]:
        for derivations, score, witness in found(name):
            scores = {names: times([players[n][2] for n in names]) for names in derivations}
            assert score == pytest.approx(pick(scores.values()))
            assert score in [
                pytest.approx(scores[o]) for o in derivations if set(o) == set(witness)
            ]
    if derive is not paths:
        assert all(count == len(derivations) for derivations, count in found("count"))
        assert all(dict(map(monomial, how.split(" + "))) == Counter(o) for o, how in found("how"))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (f"(SEMIRING count) {REACH} FROM r", "infinite"),
        (f"(SEMIRING how) {REACH} FROM r", "infinite"),
        (f"(SEMIRING cheapest, ENDOGENOUS (e WEIGHT -1)) {REACH} FROM r", "infinite"),
        ("(SEMIRING likeliest, ENDOGENOUS (e WEIGHT -1)) SELECT a FROM e", "below 0"),
        ("(SEMIRING why) SELECT a FROM e EXCEPT SELECT b FROM e", "without negation"),
        ("(SEMIRING best) SELECT a FROM e", "no semiring `best`; the semirings are cheapest,"),
        (f"(SEMIRING count) {FORWARD} FROM r", "too large"),
        (f"(SEMIRING how) {FORWARD} FROM r", "too large"),
    ],
)
def test_what_has_no_provenance(rest, message):
    edges = [(2, 1, 1.0), *((at, at + 1, 1.0) for at in range(1, 70) for _ in range(2))]
    with pytest.raises(shapql.Error, match=message):
        definition.session({"e": edges}).sql(f"EXPLAIN LINEAGE {rest}")
