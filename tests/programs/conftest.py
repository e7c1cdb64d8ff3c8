"""Tests of the `shapql` binary that need other programs: a terminal, a browser, servers."""

import csv
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BINARY = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).absolute() / "debug/shapql"


def run(*arguments, status=0, **settings):
    command = [BINARY, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)
    assert done.returncode == status, done.stderr
    return done


def answer(*arguments, **settings):
    """The rows of the result as text, and all that is said beside them."""
    done = run(*arguments, **settings)
    return list(csv.reader(done.stdout.splitlines()))[1:], done.stderr


def asked_again(source, query, meanwhile):
    """The query's last line when one session runs it a second time, after `meanwhile`."""
    # The session waits at this result until it is read.
    long = "SELECT * FROM generate_series(1, 200000)"
    command = [BINARY, "-d", source, "-c", f"{query}; {long}; {query}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as session:
        session.stdout.read(500)
        meanwhile()
        return session.stdout.read().splitlines()[-1]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the tables `shops` and `sales`."""
    monkeypatch.chdir(tmp_path)
    Path("shops.csv").write_text("shop,city\nHarbour,Oslo\nStation,Oslo\nPlaza,Lima\n")
    sales = ["Harbour,kayak,600", "Harbour,refund,-200", "Station,kayak,400", "Plaza,paddle,40"]
    Path("sales.csv").write_text("\n".join(["shop,product,amount", *sales]))
    return tmp_path
