"""Tests of the `shapql` binary that need other programs: a terminal, a browser, servers."""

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


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the tables `shops` and `sales`."""
    monkeypatch.chdir(tmp_path)
    Path("shops.csv").write_text("shop,city\nHarbour,Oslo\nStation,Oslo\nPlaza,Lima\n")
    sales = ["Harbour,kayak,600", "Harbour,refund,-200", "Station,kayak,400", "Plaza,paddle,40"]
    Path("sales.csv").write_text("\n".join(["shop,product,amount", *sales]))
    return tmp_path
