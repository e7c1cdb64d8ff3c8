"""Text, Markdown, workbooks and pictures, each read back by another program."""

import datetime
from pathlib import Path
from xml.etree import ElementTree

import duckdb
import openpyxl
import pytest
from markdown_it import MarkdownIt
from openpyxl.utils.escape import unescape

from conftest import run

ODD = [
    "=1+1",
    "<b>&amp;</b>",
    "a|b `c` *d* _e_ ~~f~~ \\",
    "[x](http://example.test) @team #12 $a$",
    "bell\x07 line\nbreak \x1b[31m",
    "_x0041_ \uffff",
    "1. > - 007",
]
GROUPS = "EXPLAIN SHAPLEY (ENDOGENOUS (odd BY name)) SELECT SUM(amount) AS total FROM odd"


def escaped(text):
    return text.replace("\x07", "\\u{7}").replace("\n", "\\n").replace("\x1b", "\\u{1b}")


@pytest.fixture(autouse=True)
def odd(folder):
    rows = "SELECT unnest($1) AS name, unnest($2) AS amount"
    duckdb.execute(f"COPY ({rows}) TO 'odd.parquet'", [ODD, list(range(len(ODD), 0, -1))])


def test_text_is_the_digest_in_a_pipe():
    text = run("-d", ".", "-c", GROUPS, "--format", "text", "--title", "A \x1b title").stdout
    assert text.startswith("A \\u{1b} title\n\ntotal = 28")
    assert "\x1b" not in text and "\x07" not in text and "█" in text


def test_markdown_has_no_markup_of_the_user():
    run("-d", ".", "-c", GROUPS, "-o", "digest.md", "--title", "# *Title*")
    text = Path("digest.md").read_text()
    assert (
        text == run("-d", ".", "-c", GROUPS, "--format", "markdown", "--title", "# *Title*").stdout
    )
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    spans = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for span in spans for part in span} == {"text", "code_inline"}
    shown = ["".join(part.content for part in span) for span in spans]
    assert shown[0] == "# *Title*"
    assert {escaped(name) for name in ODD} <= set(shown)
    assert not any(
        sign in part.content
        for span in spans
        for part in span
        if part.type == "text"
        for sign in ("@", "#", "://")
    )


def test_a_picture_is_well_formed_and_has_the_names():
    run("-d", ".", "-c", GROUPS, "-o", "chart.svg", "--title", "<script>")
    picture = ElementTree.parse("chart.svg").getroot()
    assert {node.tag.rpartition("}")[2] for node in picture} == {"title", "rect", "text"}
    assert {"<script>", *(escaped(name).replace("\uffff", "\ufffd") for name in ODD)} <= {
        node.text for node in picture
    }
    assert "needs a statement" in run("-c", "SELECT 1", "-o", "chart.svg", status=1).stderr
    assert ElementTree.parse("chart.svg").getroot()[0].text == "<script>"


def test_a_workbook_keeps_text_as_text_and_long_numbers_whole():
    others = (
        "9007199254740993 AS id, 1.5 AS x, DATE '2025-03-01' AS day, true AS flag, NULL AS nothing"
    )
    run("-d", ".", "-c", f"SELECT name, {others} FROM odd ORDER BY amount DESC", "-o", "rows.xlsx")
    header, *rows = openpyxl.load_workbook("rows.xlsx").active.iter_rows(max_col=6)
    assert [cell.value for cell in header] == ["name", "id", "x", "day", "flag", "nothing"]
    assert [(unescape(row[0].value), row[0].data_type) for row in rows] == [
        (name, "s") for name in ODD
    ]
    assert [cell.value for cell in rows[0][1:]] == [
        "9007199254740993",
        1.5,
        datetime.datetime(2025, 3, 1),
        True,
        None,
    ]
    long = run("-c", "SELECT repeat('x', 40000) AS long", "-o", "rows.xlsx", status=1)
    assert "`long` has more in row 1" in long.stderr


def test_why_shows_its_statements_and_gives_its_finding_or_its_rows():
    run("generate", "example", "shop")
    asked = ["why", "shop/traffic.csv", "-m", "SUM(orders) / SUM(visits)", "--time", "day"]
    done = run(*asked)
    assert "a lasting fall from Tuesday 2026-02-24" in " ".join(done.stdout.split())
    statement = next(text for text in done.stderr.split("running: ") if "BY SEGMENTS" in text)
    by_hand = run("-t", "shop/traffic.csv", "-c", statement).stdout.splitlines()
    rows = run(*asked, "--format", "csv").stdout.splitlines()
    assert [row.split(",")[3:] for row in rows] == [row.split(",")[1:] for row in by_hand]
