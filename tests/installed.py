"""Tries an installed wheel that has the extras `polars` and `plot`."""

import subprocess
import sysconfig
from pathlib import Path

import polars

import shapql

frame = polars.DataFrame({"carrier": ["UA", "UA", "AA"], "delay": [10, 20, 60]})
result = shapql.explain("SELECT AVG(delay) FROM flights", flights=frame, by="carrier")
assert [round(bar.get_width(), 9) for bar in result.plot().axes[0].patches] == [37.5, -7.5]
command = Path(sysconfig.get_path("scripts")) / "shapql"
assert "486.2 → 300" in subprocess.check_output([command, "demo"], encoding="utf-8")
print("The wheel works.")
