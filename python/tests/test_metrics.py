"""What a reader is told of sampled values, and of values that are easy to misread."""

import polars
import pytest

import shapql

TABLE = "CREATE TABLE t AS SELECT value AS x, value % 3 AS g FROM range(1, 41);"


def shown(sql):
    return " ".join(repr(shapql.Session().sql(TABLE + sql)).split())


def test_sampling_that_is_stopped_says_how_far_it_got():
    with pytest.warns(shapql.Warning) as caught:
        text = shown("EXPLAIN SHAPLEY (MAX_STEPS 1000) SELECT STDDEV(x) FROM t")
    assert any("MAX_STEPS 1000 stopped" in str(warning.message) for warning in caught)
    assert "No place is settled" in text


@pytest.mark.parametrize("precision", [0.2, 0.02])
def test_errors_are_small_beside_the_largest_value(precision):
    sql = f"EXPLAIN SHAPLEY (PRECISION {precision}) SELECT STDDEV(x) FROM t"
    with pytest.warns(shapql.Warning, match="sampled"):
        rows = shapql.Session().sql(TABLE + sql).to_dicts()
    largest = max(abs(row["shapley"]) for row in rows)
    assert 0 < max(row["error"] for row in rows) <= precision * largest


def test_a_formula_says_when_its_steps_ran_out():
    formula = shapql.Formula("a & b | b & c | c & !a")
    with pytest.warns(shapql.Warning) as caught:
        formula.shapley(method="sample", precision=1e-6, max_steps=1000)
    assert any("raise max_steps" in str(warning.message) for warning in caught)


def test_groups_show_their_details_and_an_average_points_to_the_baseline():
    by = "EXPLAIN SHAPLEY (ENDOGENOUS (t BY g))"
    average = shown(f"{by} SELECT AVG(x) FROM t")
    assert "13 rows, alone 21," in average and "BASELINE ALL" in average
    assert "BASELINE" not in shown(f"{by} SELECT SUM(x) FROM t")


@pytest.mark.parametrize("clause", ["HAVING SUM(x) > 270", "ORDER BY 2 LIMIT 1"])
def test_a_clause_that_only_chooses_answers_is_named(clause):
    query = "EXPLAIN SHAPLEY SELECT g, SUM(x) FROM t GROUP BY g"
    assert "only chose the answers" in shown(f"{query} {clause}")
    assert "only chose the answers" not in shown(query)


def test_segments_and_balance_by_keyword():
    rows = [(week, os, at) for week in (1, 2) for os in "abc" for at in range(100 * week)]
    frame = polars.DataFrame(rows, schema=["week", "os", "at"], orient="row")
    query = "SELECT AVG(at % 10 + CASE WHEN week = 2 AND os = 'b' THEN 9 ELSE 0 END) AS m FROM t"
    weeks = ("week = 1", "week = 2")
    found = shapql.explain(query, t=frame, change=weeks, by_segments="os", max_segments=1)
    assert [(row["player"], row["place"]) for row in found.to_dicts()] == [
        ("os = 'b'", 1),
        ("(rest)", None),
    ]
    assert "The segment os = &#x27;b&#x27;, with 33% of the rows" in found._repr_html_()
    balanced = shapql.explain(query, t=frame, change=weeks, by="os", balanced=True).to_dicts()
    assert [(row["player"], row["rate_effect"]) for row in balanced] == [("b", pytest.approx(3))]
