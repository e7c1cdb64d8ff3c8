"""Workbooks from openpyxl, XlsxWriter and odfpy."""

import zipfile
from datetime import date, datetime, time
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

import shapql
from sales import NAMES, ROWS, assert_like_parquet, assert_refused, rows_of


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_openpyxl(sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def by_xlsxwriter(sheets):
    with xlsxwriter.Workbook("book.xlsx", {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
    return "book.xlsx"


def by_odfpy(sheets):
    book = OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        sheet = Table(name=name)
        for row in rows:
            line = TableRow()
            for value in row or [None]:
                if value is None:
                    cell = TableCell()
                elif isinstance(value, date):
                    cell = TableCell(valuetype="date", datevalue=value.isoformat())
                elif isinstance(value, str):
                    cell = TableCell(valuetype="string")
                    cell.addElement(P(text=value))
                else:
                    cell = TableCell(valuetype="float", value=value)
                line.addElement(cell)
            sheet.addElement(line)
        book.spreadsheet.addElement(sheet)
    book.save("book.ods")
    return "book.ods"


each_writer = pytest.mark.parametrize("write", [by_openpyxl, by_xlsxwriter, by_odfpy])


@each_writer
def test_sheets_explain_like_parquet(write):
    path = write({"Sales": [NAMES, *ROWS], "Q3 #2": [NAMES, *ROWS[3:]], "Blank": []})
    assert_like_parquet(path)
    assert_like_parquet(f"{path}#Q3 #2", ROWS[3:])
    session = shapql.Session()
    session.register_folder(path)
    counts = f"""SELECT (SELECT COUNT(*) FROM sales) a, (SELECT COUNT(*) FROM "Q3 #2") b,
        (SELECT COUNT(*) FROM '{path}#sales') c"""
    assert session.sql(counts).to_dicts() == [{"a": 12, "b": 9, "c": 12}]
    assert_refused(f"{path}#Q4", "no sheet `Q4`; its sheets are: Sales, Q3 #2, Blank")
    assert_refused(f"{path}#Blank", "the sheet is empty")


@each_writer
def test_titles_empty_rows_and_totals_are_as_in_csv(write):
    rows = [["Sales of 2024"], [], NAMES, *ROWS[:5], [], *ROWS[5:]]
    path = write({"Sales": [[None, *row] if row else [] for row in rows]})
    with pytest.warns(shapql.Warning, match="skip"):
        assert rows_of(path) == ROWS
    path = write({"Sales": [NAMES, *ROWS, [None, "Total", None, 175.5]]})
    with pytest.warns(shapql.Warning, match="footer=1"):
        assert len(rows_of(path)) == 13
    session = shapql.Session(csv={"footer": "1"})
    assert len(shapql.explain("SELECT SUM(amount) FROM t", t=path, session=session)) == 12


def test_cells_keep_their_kinds():
    row = [datetime(2024, 3, 1, 13, 5, 9), time(9, 30), True, "007", 0.1 + 0.2, 1.234, "a\tb\nc"]
    path = by_openpyxl({"S": [list("abcdefg"), row]})
    assert rows_of(path) == [(*row[:4], pytest.approx(0.3, rel=1e-15), *row[5:])]


def test_formulas_are_their_stored_values_and_errors_null():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["n", "share"])
        for at, (n, stored) in enumerate([(2, 0.5), (0, "#DIV/0!"), (4, 0.25)], 1):
            sheet.write(at, 0, n)
            sheet.write_formula(at, 1, f"=1/A{at + 1}", None, stored)
    with pytest.warns(shapql.Warning, match="#DIV/0! in B3"):
        assert rows_of("book.xlsx") == [(2, 0.5), (0, None), (4, 0.25)]
    with pytest.warns(shapql.Warning, match="never calculated"):
        assert rows_of(by_openpyxl({"S": [["n", "m"], [1, "=A2*2"]]})) == [(1, None)]


@each_writer
def test_a_cut_workbook_is_refused(write):
    path = Path(write({"Sales": [NAMES, *ROWS]}))
    path.write_bytes(path.read_bytes()[:900])
    assert_refused(path, path.name)


def test_an_encrypted_workbook_is_refused():
    with zipfile.ZipFile(by_odfpy({"S": [NAMES]})) as plain, zipfile.ZipFile("s.ods", "w") as out:
        for name in plain.namelist():
            mark = b"><manifest:encryption-data></manifest:encryption-data></manifest:file-entry>"
            out.writestr(name, plain.read(name).replace(b"/>", mark, "manifest" in name))
    assert_refused("s.ods", "encrypted")


def test_a_workbook_that_unpacks_too_far_is_refused():
    with zipfile.ZipFile(by_openpyxl({"S": [NAMES]}), "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/more.xml", b" " * (300 << 20))
    with pytest.raises(shapql.Error, match="unpack=all"):
        rows_of("book.xlsx")
