"""Money, percentages, dates and codes in CSV: their values, their text, and their warnings."""

from datetime import date, time
from decimal import Decimal
from pathlib import Path

import pytest

import shapql

pytestmark = pytest.mark.filterwarnings("ignore::shapql.Warning")

SALES = """item,price,share,sold,made
pen,"$1,200.50",9%,12/31/23,9:30
ink,$99.50,12.5%,1/15/24,14:05
pad,($300.00),30%,3/20/24,2:05 PM
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(text, sql, **options):
    """The values of the result, row after row, and its warnings."""
    Path("t.csv").write_text(text)
    session = shapql.Session(csv=options)
    session.register("t", "t.csv")
    result = session.sql(sql)
    rows = result.to_arrow().to_pylist()
    return [cell for row in rows for cell in row.values()], "\n".join(result.warnings)


def column(*cells):
    return "k,x\n" + "".join(f'a,"{cell}"\n' for cell in cells)


@pytest.mark.parametrize(
    "cells, values",
    [
        (["$1,200.50", "-$3", "$-4", "$(5.00)", "$ -", "7"], [1200.5, -3, -4, -5, 0, 7]),
        (["1.200,50 €", "-99,50 €"], [1200.5, -99.5]),
        (["R$ 1.200,50", "R$ 3,00"], [1200.5, 3]),
        (["12.50 USD", "USD 3"], [12.5, 3]),
        (["$1,200"], [1200]),
        (["1,25,000.50", "12,34,56,789"], [125000.5, 123456789]),
        (["12%", "0.7 %", "(3%)", "0"], [0.12, 0.007, -0.03, 0]),
        (["12/31/23", "1/2/69"], [date(2023, 12, 31), date(1969, 1, 2)]),
        (["31-Dec-23", "1 Jan 68"], [date(2023, 12, 31), date(2068, 1, 1)]),
        (["9:30", "2:05 PM", "12:00:01 AM"], [time(9, 30), time(14, 5), time(0, 0, 1)]),
        (["82000000000000707.52", "1"], [Decimal("82000000000000707.52"), 1]),
        (["0.30000000000000004", "0.10000000000000000555"], [0.30000000000000004, 0.1]),
        (["+5", "-3", "1e5"], [5, -3, 100000]),
        (["1.5", "1.20"], [1.5, 1.2]),
    ],
)
def test_values(cells, values):
    assert run(column(*cells), "SELECT x FROM t")[0] == values


@pytest.mark.parametrize(
    "cells, told",
    [
        (["+4700000001", "+4700000002"], "`+4700000001`"),
        (["1.1", "1.2", "1.10"], "`1.1` stands beside `1.10`"),
        (["12E3", "120E2"], "`12E3`"),
        (["1", "2-"], "`2-`"),
        (["$5", "€5"], "row 2 has `€5`"),
        (["12%", "0.5"], "row 2 has `0.5`"),
        (["#DIV/0!", "9", "120"], "row 1 has `#DIV/0!`"),
        (["01/02/23", "03/04/23"], "dates=dmy or dates=mdy"),
        (["24-01-15", "24-01-16"], "dates=ymd"),
        (["1.2.10", "1.2.11"], ""),
        (["3:1", "2:0"], ""),
        (["USD100", "USD200"], ""),
    ],
)
def test_what_a_value_would_misread_stays_text(cells, told):
    values, warnings = run(column(*cells), "SELECT x FROM t")
    assert values == cells and told in warnings and bool(warnings) == bool(told)


@pytest.mark.parametrize("odd", ["01", "00.5", "1.2.", "1:", "1/", "é", "1.x", ":9"])
def test_one_odd_cell_after_plain_numbers_makes_text(odd):
    cells = ["1", "2.50", "3.1", "10", odd, "4"]
    assert run("x\n" + "\n".join(cells) + "\n" + "5\n" * 9, "SELECT x FROM t LIMIT 6")[0] == cells


def test_codes_are_numbers_where_a_statement_computes():
    text = column("9.5", "9.50", "10.25")
    assert run(text, "SELECT SUM(x), MAX(x) FROM t")[0] == [29.25, 10.25]
    assert run(text, "SELECT x FROM t ORDER BY x DESC LIMIT 1")[0] == ["10.25"]
    assert run(column("24-01-15"), "SELECT x FROM t", dates="ymd")[0] == [date(2024, 1, 15)]


@pytest.mark.parametrize("at", [0, 150_000, 299_999])
def test_a_word_anywhere_among_numbers_is_shown_to_every_statement(at):
    cells = [str(row) for row in range(300_000)]
    cells[at] = "tbd"
    _, warnings = run(column(*cells), "SELECT MAX(x) FROM t")
    assert f"row {at + 1} has `tbd`" in warnings
    session = shapql.Session()
    assert all(session.sql("SELECT MIN(x) FROM 't.csv'").warnings for _ in range(2))


@pytest.mark.parametrize(
    "sql, values",
    [
        ("SELECT SUM(price), MAX(share), MIN(made) FROM t", [1000, 0.3, time(9, 30)]),
        ("SELECT item FROM t WHERE sold >= '2024-01-01' ORDER BY sold", ["ink", "pad"]),
        ("SELECT replace(price, '$', '') FROM t LIMIT 1", ["1,200.50"]),
        ("SELECT MAX(to_date(sold, '%m/%d/%y')) FROM t", [date(2024, 3, 20)]),
        ("SELECT item, share FROM t WHERE share = '9%'", ["pen", "9%"]),
        ("SELECT item FROM t WHERE share IN ('30%', 'x')", ["pad"]),
        ("SELECT item FROM t WHERE made LIKE '%PM'", ["pad"]),
        ("SELECT CAST(sold AS TEXT) || made FROM t LIMIT 1", ["12/31/239:30"]),
        ("WITH c AS (SELECT price AS p FROM t) SELECT MAX(length(p)) FROM c", [9]),
        ("CREATE VIEW v AS SELECT price p FROM t; SELECT left(p, 2) FROM v LIMIT 1", ["$1"]),
        ("CREATE VIEW v AS SELECT * FROM t; SELECT SUM(price) FROM v", [1000]),
        ("SELECT SUM(price) FROM t WHERE price LIKE '$%'", [1300]),
        ("SELECT item FROM t WHERE share > '10%' ORDER BY share DESC", ["pad", "ink"]),
        ("SELECT row_id FROM with_row_id('t') WHERE price < 0", [3]),
        (
            "SELECT player, shapley FROM (EXPLAIN SHAPLEY (ENDOGENOUS (t WHERE price > 0"
            " BY right(sold, 2))) SELECT SUM(price) FROM t)",
            ["23", 1200.5, "24", 99.5],
        ),
        (
            "CREATE VIEW v AS SELECT item FROM t WHERE price LIKE '(%'; SELECT row_id, shapley"
            " FROM (EXPLAIN SHAPLEY (ENDOGENOUS (t)) SELECT SUM(price) FROM v JOIN t USING (item))",
            [3, -300],
        ),
    ],
)
def test_a_statement_gets_the_values_or_the_cells(sql, values):
    assert run(SALES, sql)[0] == values


def test_cells_that_are_compared_as_text_are_warned_of():
    _, warnings = run(SALES, "SELECT MAX(sold) FROM t WHERE sold LIKE '%/24'")
    assert "compares them as text" in warnings


def test_an_empty_column_is_a_number_or_text():
    for sql in ["SUM(x)", "MAX(upper(x))", "BOOL_OR(x = 'a')", "BOOL_OR(x > '2024-01-01')"]:
        assert run("k,x\na,\n", f"SELECT {sql} FROM t") == ([None], "")


def test_a_statement_is_told_once_and_only_of_its_columns():
    text = "a,b,c,d\nNA,NA,NA,03/04/2025\n1,2,3,\n"
    values, warnings = run(text, "SELECT SUM(a + b) FROM (SELECT * FROM t)")
    assert values == [3] and warnings.startswith("t.csv: `a`, `b`: words such as NA")
    assert run(text, "EXPLAIN SHAPLEY SELECT COUNT(*) FROM t")[1] == ""
    assert run(SALES, "EXPLAIN SHAPLEY SELECT SUM(share) FROM t")[1] == ""
    with pytest.raises(shapql.Error, match="`d`: `03/04/2025`.*dates=dmy"):
        run(text, "SELECT d FROM t")


@pytest.mark.parametrize("sql", ["SUM(x)", "x * 2", "round(x, 1)", "CAST(x AS INT)"])
def test_a_type_error_names_the_column_and_its_cell(sql):
    with pytest.raises(shapql.Error, match="t.csv: `x`: row 1 has `about 12`") as caught:
        run(column("about 12", 9, 120), f"SELECT k, {sql} FROM t GROUP BY k, x")
    assert "`k`" not in str(caught.value)


@pytest.mark.parametrize(
    "text, sql, values, told",
    [
        ("pen,2024-01-05,10\nink,2024-01-06,20\n", "SUM(column_3)", [30], "header=true"),
        ("pen,10\nink,20\n", "COUNT(*)", [1], "header=false"),
        ("land,2019,2020\nNO,10,20\n", 'SUM("2020")', [20], ""),
        ("a,a,a_1\n1,2,3\n", "a, a_2, a_1", [1, 2, 3], "`a_2`"),
        ('"a" "b"\n"r1" "x" 1\n"r2" "y" 2\n', "MAX(row_name), SUM(b)", ["r2", 3], ""),
        ("a,b\nx,1\nTotal,1\n", "SUM(b)", [2], "footer=1"),
        ("a,b,c\n1,x,1\n,Grand Total,1\n", "SUM(c)", [2], "footer=1"),
        ('a\tb\n1\t"Blue\n2\tx\n3\t12"\n', "COUNT(*)", [1], "quotes=false"),
        ('a,b\n1,"two\nlines"\n', "COUNT(*)", [1], ""),
    ],
)
def test_layouts(text, sql, values, told):
    found, warnings = run(text, f"SELECT {sql} FROM t")
    assert found == values and told in warnings and bool(warnings) == bool(told)
