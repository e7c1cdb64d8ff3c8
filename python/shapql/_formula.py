"""Boolean functions on their own."""

import math
import warnings
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

from . import _native
from ._errors import Warning

Method = Literal["auto", "compile", "enumerate", "stretch", "sample"]


@dataclass(frozen=True)
class Value:
    """A variable's Shapley or Banzhaf value.

    `error` is 0 unless `method` is "sample", and then the half-width of a 95% confidence interval.
    `fraction` is there if `exact` asked for it.
    """

    value: float
    fraction: Fraction | None
    error: float
    method: str


class Formula:
    """An expression, DIMACS CNF or DNF, or a d-DNNF of c2d or d4. The text tells which.

    `max_nodes` is the size of circuit past which values are sampled, and counts are refused.

    >>> f = Formula("x1 & (x2 | !x3)")
    >>> f.shapley(exact=True)["x3"].fraction
    Fraction(-1, 6)
    >>> f.count_by_size()
    [0, 1, 1, 1]
    """

    def __init__(self, text: str, *, max_nodes: int | None = None) -> None:
        self._native = _native.Formula(text, max_nodes)

    @property
    def variables(self) -> list[str]:
        """The names of the variables."""
        return self._native.variables()

    def shapley(
        self,
        *,
        exact: bool = False,
        method: Method = "auto",
        tolerance: float | None = None,
        precision: float | None = None,
        max_steps: int | None = None,
        seed: int = 0,
    ) -> dict[str, Value]:
        """Every variable's Shapley value.

        `exact` adds fractions and never samples. Sampling goes on until no error is above
        `tolerance`, or `precision` times the largest value; with neither they are 0.001 and 0.05.
        It stops after `max_steps` of work, by default about a minute's.
        """
        return self._values(False, exact, method, (tolerance, precision, max_steps), seed)

    def banzhaf(
        self,
        *,
        exact: bool = False,
        method: Method = "auto",
        tolerance: float | None = None,
        precision: float | None = None,
        max_steps: int | None = None,
        seed: int = 0,
    ) -> dict[str, Value]:
        """Every variable's Banzhaf value, with the arguments of `shapley`."""
        return self._values(True, exact, method, (tolerance, precision, max_steps), seed)

    def count(self) -> int:
        """The number of models."""
        return int(self._native.count(), 16)

    def count_by_size(self) -> list[int]:
        """The number of models with 0, 1, …, n variables true."""
        return [int(count, 16) for count in self._native.count_by_size()]

    def to_nnf(self) -> str:
        """A deterministic and decomposable circuit, in c2d's format."""
        return self._native.to_nnf()

    def to_dot(self) -> str:
        """The same circuit, for Graphviz."""
        return self._native.to_dot()

    def _values(
        self,
        is_banzhaf: bool,
        exact: bool,
        method: Method,
        sampling: tuple[float | None, float | None, int | None],
        seed: int,
    ) -> dict[str, Value]:
        for name, bound in zip(("tolerance", "precision", "max_steps"), sampling, strict=True):
            if bound is not None and not 0 < bound < math.inf:
                raise ValueError(f"{name} is a number above 0")
        route, is_short, entries = self._native.values(is_banzhaf, exact, method, sampling, seed)
        if is_short:
            message = "the errors are larger than was asked for; raise max_steps"
            warnings.warn(message, Warning, stacklevel=3)
        if route == "sample":
            meaning = "`error` is the half-width of a 95% confidence interval"
            warnings.warn(f"the values were sampled; {meaning}", Warning, stacklevel=3)
        values = {}
        for name, (value, error, parts) in zip(self.variables, entries, strict=True):
            fraction = Fraction(int(parts[0], 16), int(parts[1], 16)) if parts else None
            values[name] = Value(value, fraction, error, route)
        return values
