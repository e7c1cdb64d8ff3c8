"""`shapql.sql` and `shapql.explain`, and what their results can do."""

import os
import subprocess
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import matplotlib
import nbclient
import nbformat
import numpy
import polars
import pytest

import shapql

matplotlib.use("agg")

SALES = polars.DataFrame(
    {
        "id": [1, 2, 3, 4, 5],
        "month": [6, 6, 7, 7, 7],
        "shop name": ["$a$", "<b>", "$a$", "<b>", "<b>"],
        "amount": [10, 20, 15, 5, 0],
    }
)
TABLES = {
    "sales": SALES,
    "old": SALES.with_columns(amount=polars.lit(10)),
    "months": polars.DataFrame({"month": [6, 7], "name": ["June", "July"]}),
}
TOTAL = "SELECT SUM(amount) AS total FROM sales"
JUNE_TO_JULY = ("month = 6", "month = 7")


@pytest.mark.filterwarnings("ignore::shapql.Warning")
@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({"by": "shop name", "details": True}, '(ENDOGENOUS (sales BY "shop name"), DETAILS)'),
        ({"by": "month"}, "(ENDOGENOUS (sales BY month, months BY month))"),
        ({"by": ["id % 2", "amount"]}, "(ENDOGENOUS (sales BY (id % 2, amount)))"),
        ({"by": {"months": "name"}, "endogenous": "sales"}, "(ENDOGENOUS (sales, months BY name))"),
        ({"by_each": ["id", ["id", "month"]]}, "(ENDOGENOUS (sales BY EACH (id, (id, month))))"),
        ({"where": "id > 2", "top": 1}, "(ENDOGENOUS (sales WHERE id > 2), TOP 1)"),
        ({"since": "old", "key": "id"}, "(CHANGE (sales SINCE old KEY (id)))"),
        (
            {"change": JUNE_TO_JULY, "endogenous": "sales", "exact": True},
            "(CHANGE (sales FROM month = 6 TO month = 7), EXACT)",
        ),
        ({"exogenous": ["months"], "baseline": "all"}, "(EXOGENOUS (months), BASELINE ALL)"),
        ({"baseline": -2.5, "of": "a", "tuples": False}, "(BASELINE -2.5, OF a, TUPLES false)"),
        (
            {"method": "sample", "precision": 0.5, "tolerance": 0.2, "seed": 3, "max_steps": 10**6},
            "(METHOD sample, PRECISION 0.5, TOLERANCE 0.2, SEED 3, MAX_STEPS 1000000)",
        ),
        ({"plan": True, "max_nodes": 5}, "(PLAN, MAX_NODES 5)"),
    ],
)
def test_keywords_are_options(keywords, options):
    query = "SELECT AVG(amount) AS a FROM sales JOIN months USING (month) -- by month"
    expected = shapql.sql(f"EXPLAIN BANZHAF {options} {query}", **TABLES).to_dicts()
    assert shapql.explain(query, measure="banzhaf", **keywords, **TABLES).to_dicts() == expected


def test_mistakes_are_named():
    with pytest.raises(shapql.Error, match="could mean sales or months; name the table"):
        shapql.explain(f"{TOTAL} JOIN months USING (month)", change=JUNE_TO_JULY, **TABLES)
    with pytest.raises(shapql.Error, match="colour"):
        shapql.explain(TOTAL, by="colour", **TABLES)
    with pytest.raises(TypeError, match="`topp` is no option"):
        shapql.explain(TOTAL, topp=3, **TABLES)
    for keywords in [{}, {"by": "id"}]:
        with pytest.raises(shapql.Error, match="amont") as caught:
            shapql.explain("SELECT\n  SUM(amont) FROM sales", **keywords, **TABLES)
        assert (caught.value.line, caught.value.column) == (2, 7)


@pytest.mark.parametrize(
    "value",
    [
        *["it's; -- \\", "$1 ?", "", None, True, -5, 2**63 - 1, 0.1, -1e-300, float("inf")],
        *[b"\x00'", date(2024, 2, 29), datetime(2024, 1, 2, 3, 4, 5, 6), [1, 2], numpy.int8(3)],
        datetime(2024, 1, 2, tzinfo=timezone(timedelta(hours=2))),
    ],
)
def test_a_parameter_stays_a_value(value):
    for sql, params in [("?", [value]), ("$1", (value,)), ("$v", {"v": value})]:
        assert shapql.sql(f"SELECT {sql} AS v", params).to_arrow()["v"].to_pylist() == [value]


def test_parameters_in_explanations(tmp_path):
    found = shapql.explain(f"{TOTAL} WHERE amount >= 2-?", [Decimal("-13.0")], **TABLES)
    assert found.to_polars()["shapley"].to_list() == [20, 15]
    found = shapql.explain(TOTAL, {"m": 6}, where="month = $m", by="month", **TABLES)
    assert found.to_polars().select("player", "shapley").rows() == [("6", 30)]
    SALES.write_csv(tmp_path / "s.csv")
    for sql, params, message in [
        ("SELECT ?, ?", [1], "no value is given"),
        ("SELECT ?", [1, 2], "no parameter 2"),
        ("SELECT * FROM ?", [str(tmp_path / "s.csv")], "."),
        ("SELECT * FROM range(1), ?", [str(tmp_path / "s.csv")], "cannot name a file"),
    ]:
        with pytest.raises(shapql.Error, match=message):
            shapql.sql(sql, params)


def test_a_tables_own_rows_get_their_values():
    result = shapql.explain(f"{TOTAL} WHERE id > 1", **TABLES)
    expected = SALES.with_columns(shapley=polars.Series([0.0, 20, 15, 5, 0]))
    assert result.to_polars(rows="sales").equals(expected)
    assert result.to_pandas(rows="sales")["shapley"].to_list() == [0, 20, 15, 5, 0]
    leading = shapql.explain(TOTAL, top=1, measure="influence", **TABLES).to_polars(rows="sales")
    assert leading["influence"].to_list() == [None, 20, None, None, None]
    several = shapql.explain("SELECT id FROM sales JOIN months USING (month)", **TABLES)
    assert several.to_polars(rows="months").rows() == [
        (6, "June", 1, 0.5),
        (6, "June", 2, 0.5),
        *((7, "July", n, 0.5) for n in (3, 4, 5)),
    ]
    with pytest.raises(shapql.Error, match="no row of `months`"):
        result.to_polars(rows="months")
    with pytest.raises(shapql.Error, match="not for rows"):
        shapql.explain(TOTAL, by="month", **TABLES).to_polars(rows="sales")


@pytest.mark.parametrize("tuples", [True, False])
def test_values_are_not_put_beside_other_rows(tuples):
    session = shapql.Session()
    result = shapql.explain(TOTAL, session=session, tuples=tuples, sales=SALES)
    session.register("sales", SALES.reverse())
    with pytest.raises(shapql.Error, match="changed since it was explained"):
        result.to_polars(rows="sales")


def test_a_plot_has_bars_and_a_change_a_waterfall():
    def drawn(**keywords):
        figure = shapql.explain(TOTAL, by="shop name", **keywords, **TABLES).plot()
        figure.canvas.draw()
        (axes,) = figure.axes
        assert not any(label.get_parse_math() for label in axes.get_yticklabels())
        names = [label.get_text() for label in axes.get_yticklabels()]
        return names, [(bar.get_x(), bar.get_width()) for bar in axes.patches]

    assert drawn(where="id > 1") == (["<b>", "$a$"], [(0, 25), (0, 15)])
    assert drawn(change=JUNE_TO_JULY) == (["before", "<b>", "$a$", "after"], [(30, -15), (15, 5)])
    many = shapql.explain("SELECT value FROM range(9), sales", **TABLES)
    assert many.plot().get_suptitle() == "The first 6 of 9 answers"
    assert many.plot(8).axes[0].get_title("left").startswith("value = 8")
    with pytest.raises(shapql.Error, match="only an explanation"):
        shapql.sql("SELECT 1").plot()


def test_a_notebook_shows_bars_with_text_as_text():
    page = shapql.explain(TOTAL, by="shop name", **TABLES)._repr_html_()
    assert page.count("shapql-bar") == 2 and ">&lt;b&gt;</td>" in page


def test_the_example_notebook_runs_and_long_work_shows_progress(tmp_path):
    book = nbformat.read(Path(__file__).parents[1] / "examples/penguins.ipynb", as_version=4)
    endless = "SELECT SUM(value % 7) FROM range(1000000000000)"
    watch = f"""import _thread, contextlib, threading
threading.Timer(3, _thread.interrupt_main).start()
with contextlib.suppress(KeyboardInterrupt):
    shapql.sql("{endless}")"""
    book.cells.append(nbformat.v4.new_code_cell(watch))
    messages = []
    client = nbclient.NotebookClient(book, timeout=300, resources={"metadata": {"path": tmp_path}})
    process = client.process_message
    client.process_message = lambda *arguments: (
        messages.append(str(arguments[0])) or process(*arguments)
    )
    client.execute()
    for sign in ["shapql-bar", "image/png", "<progress"]:
        assert any(sign in message for message in messages), sign


def test_the_package_is_the_command_too():
    def run(*words):
        command = [sys.executable, "-m", "shapql", *words]
        return subprocess.run(command, capture_output=True, text=True, env=os.environ)

    assert "486.2 → 300" in run("demo").stdout
    assert [run(*arguments).returncode for arguments in [["-c", "SELECT x"], ["--nonsense"]]] == [
        1,
        2,
    ]
