"""A statement's result, and the forms that it can take."""

import json
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from . import _native, _notebook, _plot
from ._errors import Error

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOTEBOOK_ROWS = 30
_ANSWERS = 6
_MEASURES = ("shapley", "banzhaf", "influence")

_Rows = Callable[[str, bool], tuple[_native.Table, _native.Table | None]]


class Result:
    """What `Session.sql` returns. It can be converted any number of times.

    Printed or in a notebook, an explanation shows the leading players of each answer as bars.
    """

    __module__ = "shapql"

    def __init__(self, table: _native.Table, rows: _Rows | None = None) -> None:
        self._table = table
        self._rows = rows

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._table.columns()

    @property
    def warnings(self) -> list[str]:
        """What the statement warned of."""
        return self._table.warnings

    def __len__(self) -> int:
        return self._table.height()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._table.stream()

    def __repr__(self) -> str:
        return self._table.text(shutil.get_terminal_size().columns) if self.columns else "Done."

    def _repr_html_(self) -> str:
        table = self._table.html_table(_NOTEBOOK_ROWS) if self.columns else "Done."
        charts = self._charts(_ANSWERS)
        if not charts or not charts["answers"]:
            return table
        shown, count = len(charts["answers"]), charts["count"]
        more = [f"The first {shown} of {count:,} answers are drawn."] if shown < count else []
        bars = "".join(
            _notebook.bars(chart) for of_answer in charts["answers"] for chart in of_answer
        )
        below = _notebook.notes([*more, *charts["notes"]])
        # Without the classes, a notebook reads text between two dollar signs as a formula.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{start}{bars}{below}<details><summary>Rows</summary>{table}</details></div>"

    def _charts(self, answers: int) -> dict[str, Any] | None:
        charts: dict[str, Any] | None = json.loads(self._table.charts(answers) or "null")
        return charts

    def plot(
        self, answer: int | None = None, *, ax: "Axes | None" = None, title: str | None = None
    ) -> "Figure":
        """Bars for the leading players, or a waterfall for a change. It needs matplotlib.

        Args:
            answer: The one answer to draw, from 0. By default the first six are drawn. Of
                many periods, those with the largest changes come first.
            ax: Where to draw one chart: that of `answer`, for its leading dimension.
        """
        charts = self._charts(_ANSWERS if answer is None else max(answer, 0) + 1)
        if not charts or not charts["answers"]:
            raise Error("only an explanation that has an answer can be plotted", "query")
        answers, count = charts["answers"], charts["count"]
        if answer is not None and not 0 <= answer < len(answers):
            raise IndexError(f"answer {answer} of {count:,} cannot be drawn")
        drawn = (
            [chart for of_answer in answers for chart in of_answer]
            if answer is None
            else answers[answer]
        )
        try:
            from matplotlib import pyplot
        except ImportError as cause:
            raise ImportError("plot needs matplotlib: pip install 'shapql[plot]'") from cause
        if ax is None:
            heights = [height for chart in drawn for height in _plot.heights(chart)]
            figure = pyplot.figure(figsize=(9, sum(heights)), layout="constrained")
            places = list(figure.subplots(len(heights), squeeze=False, height_ratios=heights).flat)
            is_part = answer is None and len(answers) < count
            part = [f"The first {len(answers)} of {count:,} answers"] if is_part else []
            if title or part:
                figure.suptitle("\n".join([title, *part] if title else part), parse_math=False)
        else:
            figure, places = cast("Figure", ax.get_figure()), [ax]
            drawn = [{**drawn[0], "series": None, "title": title or drawn[0]["title"]}]
        for chart in drawn:
            _plot.draw(chart, charts["measure"], "player" not in self.columns, places)
        return figure

    def _beside(self, name: str | None) -> "Result":
        if name is None:
            return self
        charts, columns = self._charts(1), self.columns
        if not charts or not self._rows:
            raise Error("only an explanation gives values to a table's rows", "query")
        if {"player", "old_row_id"} & set(columns[charts["columns"] :]):
            raise Error("these values are for groups or changes, and not for rows", "query")
        asked = {
            "name": name,
            "measure": next(
                column for column in columns[charts["columns"] :] if column in _MEASURES
            ),
            "columns": charts["columns"],
            "is_whole": not charts["hasTop"],
        }
        return Result(self._table.beside(*self._rows(name, "tuple" in columns), asked))

    def to_polars(self, rows: str | None = None) -> "polars.DataFrame":
        """The result as a Polars frame. It needs only Polars.

        With `rows`, it is that table's own rows in their order, and their values as a last column:
        0 for a row that plays no part, or with TOP null for one that is not listed. If a row has
        a value in several answers it is repeated, and the answers' columns are added.
        """
        import polars

        return polars.DataFrame(self._beside(rows))

    def to_arrow(self, rows: str | None = None) -> "pyarrow.Table":
        """The same as a PyArrow table."""
        import pyarrow

        return pyarrow.table(self._beside(rows))

    def to_pandas(self, rows: str | None = None) -> "pandas.DataFrame":
        """The same as a pandas frame. It needs PyArrow too."""
        frame: pandas.DataFrame = self.to_arrow(rows).to_pandas()
        return frame

    def to_dicts(self) -> list[dict[str, Any]]:
        """The rows without any other library.

        Integers, floats, truth values and NULL become Python's own, and all else becomes text.
        """
        names = self.columns
        if len(set(names)) < len(names):
            raise Error("two columns have the same name; give one an alias", "query")
        rows = (row for batch in self._table.values() for row in zip(*batch, strict=True))
        return [dict(zip(names, row, strict=True)) for row in rows]

    def to_markdown(self, *, title: str | None = None) -> str:
        """The digest as Markdown, for a pull request or a chat."""
        return self._table.document("markdown", title) or ""

    def to_svg(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Writes the charts as a picture. It needs no other library."""
        picture = self._table.document("svg", title)
        if picture is None:
            raise Error("only an explanation has a chart", "query")
        self._write(path, picture)

    def to_html(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Writes a report: one page that loads nothing from outside."""
        self._write(path, self._table.document("html", title) or "")

    @staticmethod
    def _write(path: str | os.PathLike[str], text: str) -> None:
        """An earlier file stays whole unless the new one is."""
        target = Path(path).expanduser().resolve()
        draft = target.with_name(f".shapql-{secrets.token_hex(6)}")
        try:
            draft.write_bytes(text.encode())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        except OSError as cause:
            raise Error(f"{os.fspath(path)}: {cause.strerror}", "data") from cause
        finally:
            draft.unlink(missing_ok=True)
