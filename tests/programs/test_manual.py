"""Runs what the README and the manual's guides tell a reader to run."""

import os
import re
import shlex
from pathlib import Path

import pexpect
import pytest

from conftest import BINARY, ROOT, run

# A command or a statement, and perhaps what it shows.
STEP = re.compile(r"```(sh|sql)\n((?:(?!```).)*)```\n(?:\n```text\n(.*?)```)?", re.S)


def shown(kind, code, folder):
    """What a terminal of 100 columns would show."""
    script = code if kind == "sh" else f"shapql -d shop/today -c {shlex.quote(code)}"
    env = os.environ | {"PATH": f"{BINARY.parent}{os.pathsep}{os.environ['PATH']}", "NO_COLOR": "1"}
    words = ["-ec", f"exec 2>errors\n{script}"]
    child = pexpect.spawn("sh", words, cwd=folder, env=env, dimensions=(50, 100), encoding="utf-8")
    text = child.read()
    assert child.wait() == 0, Path(folder, "errors").read_text()
    return text.replace("\r\n", "\n").rstrip() + "\n"


GUIDES = ["tutorial", "recipes", "why", "changes", "edits"]
PAGES = ["README.md", *(f"docs/{name}.md" for name in GUIDES)]


@pytest.mark.parametrize("page", PAGES)
def test_a_page_shows_what_its_statements_give(page, tmp_path):
    if page in ("docs/recipes.md", "docs/changes.md"):
        run("generate", "example", tmp_path / "shop")
    steps = STEP.findall((ROOT / page).read_text())
    assert sum(bool(expected) for _, _, expected in steps) >= 1
    for kind, code, expected in steps:
        found = shown(kind, code, tmp_path)
        assert not expected or found == expected, code
