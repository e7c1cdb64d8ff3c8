"""Workbooks, SQLite files, JSON and Delta Lake tables, as their owners really save them."""

import json
import os
import re
import sqlite3
import subprocess
import tempfile
import zipfile
from contextlib import closing
from datetime import datetime
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from deltalake import write_deltalake

from conftest import BINARY, answer, asked_again, run

pytestmark = pytest.mark.usefixtures("folder")
SALES = [["port", "item", "price"], ["Bergen", "net", 1], ["Bergen", "oar", 2], ["Lima", "net", 4]]
TOTAL = "SELECT SUM(price) FROM t"


def save_sheet(rows, path="t.xlsx", merged=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merged:
        book.active.merge_cells(merged)
    book.save(path)


def of_sheet(query, *options):
    return answer("-t", "t.xlsx", *(f"--csv={option}" for option in options), "-c", query)


def assert_totals_are_told(*options):
    assert "totals=skip" in of_sheet(TOTAL, *options)[1]
    assert of_sheet(TOTAL, *options, "totals=skip")[0] == [["7"]]


def test_subtotals_are_told_even_if_the_last_row_is_left_out():
    save_sheet([*SALES[:3], ["Bergen Total", None, 3], SALES[3], ["Grand Total", None, 7]])
    assert_totals_are_told()
    assert_totals_are_told("footer=1")


def test_formulas_tell_of_totals_and_of_values_that_were_never_calculated():
    def save(last_rows):
        with xlsxwriter.Workbook("t.xlsx") as book:
            page = book.add_worksheet()
            page.write_row(0, 0, SALES[0])
            last_rows(page)

    def with_sum(page):
        for at, row in enumerate(SALES[1:], 1):
            page.write_row(at, 0, row)
        page.write_formula(4, 2, "=SUM(C2:C4)", None, 7)

    save(with_sum)
    assert "footer=1" in of_sheet(TOTAL)[1]
    assert of_sheet(TOTAL, "totals=skip")[0] == [["7"]]
    save(lambda page: [page.write_row(at, 0, ["Lima", "net", "=2*3"]) for at in (1, 2)])
    assert "formula" in of_sheet(TOTAL)[1]


def save_calculated(rows):
    """A formula is a pair with its value."""
    with xlsxwriter.Workbook("t.xlsx") as book:
        page = book.add_worksheet()
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                if isinstance(cell, tuple):
                    page.write_formula(at, column, cell[0], None, cell[1])
                else:
                    page.write(at, column, cell)


HEADER, ROWS = SALES[0], SALES[1:]


@pytest.mark.parametrize(
    "rows",
    [
        [HEADER, ["Total", None, 7], *ROWS],
        [HEADER, ["Both ports", None, 7], *ROWS],
        [HEADER, ["all", "items", ("=SUM(C3:C5)", 7)], *ROWS],
        [HEADER, ["Bergen", None, 3], *ROWS[:2], ["Lima", "all", ("=SUM(C6:C6)", 4)], ROWS[2]],
        [*SALES, ["mean", "item", ("=AVERAGE($C$2:$C$4)", 2.3)], ["n", "n", ("=COUNT(C2:C4)", 3)]],
        [*SALES, ["all", "items", ("=+ROUND(SUM(C2:C4),2)", 7)], ["tax", "tax", ("=C5*0.2", 1.4)]],
        [*SALES, [], ["Lima", None, ("=SUMIF(A2:A4,A6,C2:C4)", 4)]],
    ],
)
def test_rows_that_sum_up_others_are_told_wherever_they_stand(rows):
    save_calculated(rows)
    assert re.search("total.*as data", of_sheet(TOTAL)[1])
    assert of_sheet(TOTAL, "totals=skip")[0] == [["7"]]


@pytest.mark.parametrize(
    "rows",
    [
        [HEADER, *(["Lima", "net", (f"=MAX(C$1:C{at})+1", at)] for at in range(1, 5))],
        [HEADER, *(["Lima", "net", n] for n in (4, 1, 3)), ["Lima", "oar", ("=C4-1", 2)]],
        [*SALES, ["Lima", "oar", ("=SUM(Other!C2:C4)", 3)]],
        [["Sold", ("=SUM(C4:C7)", 10)], [], *SALES, ["Lima", "oar", 3]],
    ],
)
def test_rows_of_data_are_not_taken_for_totals(rows):
    save_calculated(rows)
    assert "totals=" not in of_sheet(TOTAL)[1] and "footer=" not in of_sheet(TOTAL)[1]
    assert of_sheet(TOTAL, "totals=skip")[0] == [["10"]]


def test_the_subtotals_of_a_pivot_table_are_told():
    rows = [["Bergen", 3], ["net", 1], ["oar", 2], ["Lima", 4], ["net", 4], ["Grand Total", 7]]
    save_sheet([["Row Labels", "price"], *rows])
    for option in ("footer=1", "totals=skip"):
        assert "2 times the total in row 7" in of_sheet(TOTAL, option)[1]


def test_the_layout_of_a_sheet():
    save_sheet([SALES[0], SALES[1], [None, *SALES[2][1:]], SALES[3]], merged="A2:A3")
    assert of_sheet(f"{TOTAL} WHERE port = 'Bergen'")[0] == [["3"]]
    save_sheet([*SALES, [], [], ["port", "goal"], ["Lima", 90]])
    advice = re.search(r"footer=\d+", of_sheet("SELECT COUNT(*) FROM t")[1])[0]
    assert of_sheet(TOTAL, advice) == ([["7"]], "")
    save_sheet([["Prices"], [], [None, 2024, 2025], ["Bergen", 1, 2], ["Lima", 4, 8]])
    assert of_sheet('SELECT SUM("2025") FROM t')[0] == [["10"]]
    save_sheet([["Prices\nby port"], *SALES, ["checked\ntwice", None, 50]])
    assert of_sheet(TOTAL, "skip=1", "footer=1")[0] == [["7"]]
    save_sheet([["port", "price"], ["Bergen", "1,25"], ["Lima", "40,50"]])
    assert float(of_sheet(TOTAL)[0][0][0]) == 41.75


def test_ways_to_name_files():
    save_sheet(SALES, "a.xlsx")
    save_sheet(SALES, "b.xlsx")
    assert answer("-t", "t=*.xlsx#Sheet", "-c", TOTAL)[0] == [["14"]]
    Path("t.xls").write_text("<html><table>\n<tr><td>price</td></tr>\n</table></html>")
    assert "web page" in run("-t", "t.xls", "-c", TOTAL, status=1).stderr
    with zipfile.ZipFile("shop.zip", "w") as archive:
        archive.write("shops.csv", "export/shops.csv")
        archive.write("sales.csv", "export/sales.csv")
    query = "SELECT SUM(amount) FROM sales JOIN shops USING (shop) WHERE city = 'Oslo'"
    assert answer("-d", "shop.zip", "-c", query)[0] == [["800"]]


def save_database(script, path="t.db"):
    connection = sqlite3.connect(path, isolation_level=None)
    connection.executescript(script)
    return connection


@pytest.mark.parametrize(
    "query",
    [
        "SELECT SUM(n) FROM t WHERE paid = 1",
        "SELECT AVG(paid) FROM t",
        "SELECT SUM(n * paid) + SUM(paid) FROM t WHERE paid OR n > 9",
        "SELECT SUM(CASE paid WHEN 0 THEN n END) FROM t WHERE paid IN (0, 2) OR paid > 0",
        "SELECT SUM(COALESCE(paid, 0)) FROM t",
        "SELECT SUM(n) FROM t WHERE flag",
        "SELECT SUM(n) FROM t WHERE NOT flag AND flag = false",
        "SELECT COUNT(*) FILTER (WHERE flag) + SUM(CASE WHEN flag THEN n END) FROM t",
        "SELECT SUM(2 * paid) FROM (SELECT 0.5 AS paid FROM t WHERE flag)",
        "SELECT SUM(2 * paid) FROM (SELECT 0.5 FROM t WHERE flag) AS halves (paid)",
        "SELECT SUM(n) FROM t WHERE day LIKE '2024-01%'",
        "SELECT COUNT(DISTINCT substr(seen, 1, 11)) FROM t",
        "SELECT SUM(n) FROM t WHERE seen LIKE '% 10:00:00.000' AND seen > '2024-01-31'",
        "SELECT SUM(n) FROM t WHERE day >= '2024-02'",
        "SELECT length(MAX(day)) FROM t WHERE day BETWEEN '2024-01' AND '2024-02'",
        "SELECT COUNT(DISTINCT old) FROM t",
        "SELECT SUM(root) FROM v",
    ],
)
def test_sqlite_as_its_users_write_it(query):
    script = """CREATE TABLE t (paid BOOLEAN, flag INT, n INT, day DATE, seen DATETIME, old TEXT);
        INSERT INTO t VALUES
          (1, 0, 9, '2024-01-31', '2024-01-31 10:00:00.000', CAST(x'e5' AS TEXT)),
          (0, 1, 16, '2024-02-01', '2024-01-31 11:00:00.250', CAST(x'f8' AS TEXT));
        CREATE VIEW v AS SELECT sqrt(n) AS root FROM t"""
    with closing(save_database(script)) as connection:
        connection.create_function("sqrt", 1, lambda number: number**0.5)
        # SQLite cannot name the columns of a subquery after it.
        [(wanted,)] = connection.execute(re.sub(r"(FROM t .*\)) AS halves .*", r"paid \1", query))
    assert float(answer("-d", "t.db", "-c", query)[0][0][0]) == wanted


def test_an_explanation_takes_sqlites_booleans_and_dates_too():
    save_database("""CREATE TABLE t (paid BOOLEAN, n INT, day DATE); INSERT INTO t VALUES
        (1, 9, '2024-01-31'), (1, 4, '2024-02-01'), (0, 7, '2024-02-02')""").close()
    statement = """SELECT player, shapley FROM (
        EXPLAIN SHAPLEY (ENDOGENOUS (t BY substr(day, 1, 7))) SELECT SUM(n * paid) FROM t)"""
    assert answer("-d", "t.db", "-c", statement) == ([["2024-01", "9.0"], ["2024-02", "4.0"]], "")


def test_sqlites_like_is_told_where_letter_case_can_matter():
    save_database("CREATE TABLE t (k TEXT); INSERT INTO t VALUES ('Oar 1')").close()
    assert "ILIKE" in answer("-d", "t.db", "-c", "SELECT * FROM t WHERE k LIKE 'oar%'")[1]
    for test in ("k ILIKE 'oar%'", "lower(k) LIKE 'oar%'", "k LIKE '% 1'"):
        assert answer("-d", "t.db", "-c", f"SELECT * FROM t WHERE {test}") == ([["Oar 1"]], "")


@pytest.mark.parametrize("clock", ["00:00:00", "00:00:01"])
@pytest.mark.parametrize("test", ["? = {}", "? < {}", "? <= {}", "? > {}", "? >= {}", "{} < ?"])
def test_sqlites_times_beside_a_date_are_told_where_they_differ(clock, test):
    script = f"CREATE TABLE t (seen DATETIME); INSERT INTO t VALUES ('2024-02-01 {clock}')"
    query = "SELECT COUNT(*) FROM t WHERE " + test.replace("?", "seen").format("'2024-02-01'")
    with closing(save_database(script)) as connection:
        [(wanted,)] = connection.execute(query)
    [[found]], said = answer("-d", "t.db", "-c", query)
    assert ("midnight" in said) == (int(found) != wanted)


@pytest.mark.parametrize(
    ("offset", "count", "warning"), [("-05:00", 1, "UTC"), ("+00:00", 0, "^$")]
)
def test_sqlites_offsets_are_told(offset, count, warning):
    row = f"'2024-01-31 23:00:00{offset}'"
    save_database(f"CREATE TABLE t (seen DATETIME); INSERT INTO t VALUES ({row})").close()
    rows, said = answer("-d", "t.db", "-c", "SELECT COUNT(*) FROM t WHERE seen >= '2024-02-01'")
    assert rows == [[str(count)]] and re.search(warning, said)


def test_sqlites_collations_and_keys():
    save_database("""CREATE TABLE t (k TEXT COLLATE NOCASE PRIMARY KEY, n INT) WITHOUT ROWID;
        CREATE INDEX by_n ON t (n); INSERT INTO t VALUES ('b', 1), ('a', 3), ('c', 2)""").close()
    assert "case" in answer("-d", "t.db", "-c", "SELECT n FROM t WHERE k = 'A'")[1]
    numbered = "SELECT n FROM with_row_id('t') ORDER BY row_id"
    assert answer("-d", "t.db", "-c", numbered) == ([["3"], ["1"], ["2"]], "")


WITH_A_LOG = "PRAGMA journal_mode = wal; CREATE TABLE t (n INT); INSERT INTO t VALUES (4)"


def test_a_commit_to_a_linked_sqlite_file_is_seen():
    Path("kept").mkdir()
    Path("t.db").symlink_to("kept/t.db")
    with closing(save_database(WITH_A_LOG, "kept/t.db")) as writer:
        add = "INSERT INTO t VALUES (5)"
        assert asked_again("t.db", "SELECT SUM(n) FROM t", lambda: writer.execute(add)) == "9"


def test_an_sqlite_file_in_a_folder_that_cannot_be_written():
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder, open(BINARY, "rb") as binary:
        save_database(WITH_A_LOG, f"{folder}/t.db").close()
        os.chmod(folder, 0o555)
        # That user may not be allowed into the folder of the binary.
        command = [f"/dev/fd/{binary.fileno()}", "-d", "t.db", "-c", "SELECT n FROM t"]
        shown = subprocess.check_output(
            command, cwd=folder, user=user, pass_fds=[binary.fileno()], env={}
        )
    assert shown == b"n\n4\n"


@pytest.mark.parametrize(
    ("lines", "largest", "warning"),
    [
        ('{"price": 3, "tags": {}}', "3", "^$"),
        ('{"price": 3, "text": "half \\ud83c"}', "3", "^$"),
        ('{"price": 3}\n{"Price": 4}', "3", "Price"),
        ('{"price": 7}\n{"price": 30000000000000000000}', "7", "as text"),
        ('{"price": 0.5}\n{"price": -9007199254740993}', "0.5", "rounds -9007199254740993"),
        ('{"price": 3, "data": [{"n": 1}, {"n": 2}]}', "3", 'one row.*unnest."data"'),
        ('{"price": 3, "data": [{"n": 1}, {"n": 2}]}\n{"price": 4}', "4", "^$"),
    ],
)
def test_odd_json(lines, largest, warning):
    Path("t.json").write_text(lines)
    rows, said = answer("-t", "t.json", "-c", "SELECT MAX(price) FROM t")
    assert rows == [[largest]] and re.search(warning, said)
    assert len(answer("-t", "t.json", "-c", "FROM t")[0]) == len(lines.splitlines())


def test_a_table_that_pandas_saved_as_one_object_is_told():
    Path("t.json").write_text('{"port": {"0": "a", "1": "b"}, "n": {"0": 1, "1": 2}}')
    assert "orient='records'" in answer("-t", "t.json", "-c", "SELECT COUNT(*) FROM t")[1]


def test_delta_with_only_its_partitions_read():
    write_deltalake("t", pa.table({"port": ["a", "b", "b"], "n": [1, 2, 3]}), partition_by="port")
    statement = """SELECT player, shapley
        FROM (EXPLAIN SHAPLEY (ENDOGENOUS (t BY port)) SELECT COUNT(*) FROM t)"""
    assert answer("-t", "t", "-c", statement)[0] == [["b", "2.0"], ["a", "1.0"]]


def test_delta_files_as_spark_writes_them():
    ends = pa.array([datetime(9999, 12, 31), datetime(2001, 1, 1)], pa.timestamp("us", "UTC"))
    write_deltalake("t", pa.table({"price": [5, 6], "ends": ends}))
    # The same rows with another spelling of a name, and with Spark's type for times.
    [file], [log] = Path("t").glob("*.parquet"), Path("t/_delta_log").glob("*.json")
    rows = pa.table({"PRICE": [5, 6], "ends": ends})
    pq.write_table(rows, file, store_schema=False, use_deprecated_int96_timestamps=True)
    log.write_text(
        re.sub(r'"size":\d+', f'"size":{json.dumps(file.stat().st_size)}', log.read_text())
    )
    assert answer("-t", "t", "-c", f"{TOTAL} WHERE ends > '2500-01-01'")[0] == [["5"]]
