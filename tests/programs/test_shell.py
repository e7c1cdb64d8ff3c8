"""The shell and the terminal's layout, through a pseudo-terminal and an emulated screen."""

import os
import re
from pathlib import Path

import pexpect
import pyte
import pytest

from conftest import BINARY, run

REVENUE = """EXPLAIN SHAPLEY (EXOGENOUS (shops))
SELECT city, SUM(amount) AS revenue FROM shops JOIN sales USING (shop) GROUP BY city;"""
UP, LEFT, CTRL_C, CTRL_D = "\x1b[A", "\x1b[D", "\x03", "\x04"


class Terminal:
    def __init__(self, *arguments, width=80, **variables):
        env = os.environ | {"TERM": "xterm", "NO_COLOR": "", "SHAPQL_HISTORY": "history"}
        self.child = pexpect.spawn(
            str(BINARY),
            ["-d", ".", *arguments],
            env=env | variables,
            dimensions=(200, width),
            encoding="utf-8",
        )
        self.screen = pyte.Screen(width, 200)
        self.stream, self.raw = pyte.Stream(self.screen), ""

    @property
    def text(self):
        return "\n".join(line.rstrip() for line in self.screen.display).strip()

    def type(self, keys, until=r"\nshapql>$"):
        """Sends keys, and returns the screen once it matches."""
        self.child.send(keys)
        while True:
            output = self.child.read_nonblocking(1 << 16, timeout=60)
            self.raw += output
            self.stream.feed(output)
            if re.search(until, self.text):
                return self.text

    def enter(self, text):
        """What one entry puts on a cleared screen."""
        self.screen.reset()
        *earlier, last = text.split("\n")
        for line in earlier:
            self.type(f"{line}\r", r"\n   \.\.\.>$")
        return self.type(f"{last}\r")


@pytest.fixture
def start(folder):
    started = []

    def start(*arguments, **settings):
        started.append(Terminal(*arguments, **settings))
        started[-1].type("")
        return started[-1]

    yield start
    for terminal in started:
        terminal.child.close(force=True)


def test_an_explanation_is_grouped_by_answer(start):
    shell = start()
    text = shell.enter(REVENUE)
    assert "city = Oslo, revenue = 800  (3 players, total 800)\n" in text
    assert re.search(r"shop=Harbour, amount=600 +█{10} +600 +75.0%  sales:1\n", text)
    assert re.search(r"amount=-200 ▒+ +-200 +-25.0%  sales:2", text)
    assert "Route: closed_form. All values are exact." in text.replace("\n", " ")
    assert re.search(r"time: \d+\.\d+ s", text)
    assert {"red", "blue"} <= {c.fg for line in shell.screen.buffer.values() for c in line.values()}


def test_shares_and_the_rest_are_those_of_all_players_whatever_top_lists(start):
    text = start().enter("EXPLAIN SHAPLEY (TOP 1) SELECT SUM(amount) FROM sales WHERE amount > 50;")
    assert re.search(r"600 +60.0%.*\n  1 other +400 +40.0%\n", text)


def test_the_footer_owns_up_to_sampling_and_to_answers_left_out(start):
    shell = start()
    text = shell.enter(
        "EXPLAIN SHAPLEY (METHOD sample, TOLERANCE 0.1) SELECT AVG(amount) FROM sales;"
    )
    assert " ±" in text and "Not exact: 1 answer sampled" in text.replace("\n", " ")
    assert "and 5 more answers" in shell.enter(
        "EXPLAIN SHAPLEY SELECT value FROM range(30), shops WHERE city = 'Lima';"
    )


@pytest.mark.parametrize("width", [30, 61])
def test_output_fits_the_width_without_colours_or_control_characters(start, width):
    wide = "東京" * 40
    Path("odd.csv").write_text(
        f'na\x1b[31mme,a,b,c,d,e,f,g\n"\x1b]0;x\x07\x9b{wide}\n",1,2,3,4,5,6,7\n'
    )
    shell = start(width=width, NO_COLOR="1")
    for sql in [
        "EXPLAIN SHAPLEY SELECT * FROM odd;",
        "SELECT * FROM odd;",
        "SELECT a, city FROM odd, shops;",
    ]:
        shell.raw = ""
        shell.enter(sql)
        # The editor ends bracketed paste before the statement runs.
        output = shell.raw.split("\x1b[?2004l")[1].split("time:")[0].replace("\r\x1b[K", "\n")
        assert not re.search("[\x07\x9b\x1b]", output)
        lines = output.splitlines()
        assert max(len(line) + len(re.findall("[東京]", line)) for line in lines) <= width
    assert "\\u{1b}" in shell.enter(".tables odd")


def test_a_pipe_gets_every_row(folder):
    sql = "EXPLAIN SHAPLEY SELECT value, SUM(amount) FROM range(300), sales GROUP BY value"
    assert len(run("-d", ".", "-c", sql).stdout.splitlines()) == 1 + 1200
    assert run("-d", ".", "-c", sql, "--format", "table").stdout.count("closed_form") == 1200


def test_an_error_points_at_its_place_and_the_shell_goes_on(start):
    shell = start()
    text = shell.enter("SELECT shop\nFROM sale;")
    assert "did you mean `sales`?\n  FROM sale;\n       ^" in text
    lines = shell.enter(
        f"SELECT {'amount, ' * 30}amuont + 1 AS {'x' * 90} FROM sales;"
    ).splitlines()
    assert lines[-3][lines[-2].index("^") :].startswith("amuont")
    assert "did you mean `.tables`?" in shell.enter(".tabels")
    assert "│ a;" in shell.enter("SELECT 'a;\nb' AS x; -- done")


def test_commands(start):
    shell = start()
    assert "EXPLAIN SHAPLEY" in shell.enter(".help")
    assert "sales  shop, product, amount\nshops  shop, city" in shell.enter(".tables")
    assert re.search("amount +Int64", shell.enter(".tables SALES"))
    for command in [".timer off", ".format csv"]:
        shell.enter(command)
    assert shell.enter("SELECT 1 AS one;").endswith("\none\n1\nshapql>")
    shell.enter(".once report.html")
    assert "wrote: report.html" in shell.enter(REVENUE)
    assert "Harbour" in Path("report.html").read_text()
    assert "closed_form" in shell.enter(REVENUE)
    shell.child.send(CTRL_D)
    shell.child.expect(pexpect.EOF)
    assert shell.child.wait() == 0


def test_tab_completes_keywords_tables_and_columns(start):
    shell = start()
    shell.enter('CREATE TABLE stock ("unit price" INT);')
    for keys, line in [
        ("EXPL\t SHAP\t sel\t pro\t FROM sa\t", "EXPLAIN SHAPLEY select product FROM sales"),
        ("shops.c\t", "shops.city"),
        ("stock.u\t", 'stock."unit price"'),
        (".ta\t", ".tables"),
    ]:
        shell.type(keys, re.escape(f"shapql> {line}") + "$")
        shell.type(CTRL_C)


def test_history_is_edited_and_outlives_the_shell(start):
    start().enter("SELECT 6 *\n7 AS x;")
    shell = start()
    assert "420" in shell.type(f"{UP}{LEFT * 6}0\r", r"time:.*\nshapql>$")


def test_ctrl_c_and_the_timeout_end_only_the_statement(start):
    endless = "SELECT SUM(value) FROM range(1000000000000000);"
    shell = start()
    shell.enter("CREATE TABLE kept AS VALUES (42);")
    for _ in range(2):
        shell.type(f"{endless}\r", r"reading the tables, [\d.]+ s$")
        shell.type(CTRL_C, r"cancelled\nshapql>$")
    assert "│      42 │" in shell.enter("SELECT * FROM kept;")
    shell = start("--timeout", "2")
    assert "time limit" in shell.enter(endless)
    assert "Harbour" in shell.enter("SELECT * FROM shops;")


@pytest.mark.parametrize("name", ["bash", "zsh", "fish"])
def test_completions_know_the_flags(name):
    assert "memory-limit" in run("completions", name).stdout


@pytest.mark.parametrize("form, shown", [("csv", r"a\u{9b}\u{202e}b"), ("json", r"a\u009b\u202eb")])
def test_control_characters_are_escaped_on_a_terminal_and_kept_in_a_pipe(form, shown):
    arguments = ["--format", form, "-c", "SELECT 'a' || chr(155) || chr(8238) || 'b' AS x"]
    assert shown in pexpect.spawn(str(BINARY), arguments, encoding="utf-8").read()
    assert "a\x9b\u202eb" in run(*arguments).stdout
