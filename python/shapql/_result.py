"""A statement's result, and the forms that it can take."""

import os
import secrets
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import Error

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

_NOTEBOOK_ROWS = 30


class Result:
    """What `Session.sql` returns. It can be converted any number of times.

    Printed, an explanation shows the leading players of each answer. In a notebook it is a table.
    """

    __module__ = "shapql"

    def __init__(self, table: _native.Table) -> None:
        self._table = table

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
        return self._table.html_table(_NOTEBOOK_ROWS) if self.columns else "Done."

    def to_polars(self) -> "polars.DataFrame":
        """The rows as a Polars frame. It needs only Polars."""
        import polars

        return polars.DataFrame(self)

    def to_arrow(self) -> "pyarrow.Table":
        """The rows as a PyArrow table."""
        import pyarrow

        return pyarrow.table(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a pandas frame. It needs PyArrow too."""
        frame: pandas.DataFrame = self.to_arrow().to_pandas()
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

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Writes a report: one page that loads nothing from outside.

        An earlier file stays whole unless the new one is.
        """
        target = Path(path).expanduser().resolve()
        draft = target.with_name(f".shapql-{secrets.token_hex(6)}")
        try:
            draft.write_bytes(self._table.html_page().encode())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        except OSError as cause:
            raise Error(f"{os.fspath(path)}: {cause.strerror}", "data") from cause
        finally:
            draft.unlink(missing_ok=True)
