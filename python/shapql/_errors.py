"""What shapql raises, and what it warns with."""


class Error(Exception):
    """A statement, a table or a formula is at fault, or a limit is past.

    `kind` is one of "syntax", "query", "unsupported", "data", "limit" and "internal". `line` and
    `column` give the place in the text, from 1, if it is known.
    """

    __module__ = "shapql"

    def __init__(
        self,
        message: str,
        kind: str = "internal",
        line: int | None = None,
        column: int | None = None,
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.line = line
        self.column = column


class Warning(UserWarning):
    """Values were sampled, or something about a file was guessed."""

    __module__ = "shapql"
