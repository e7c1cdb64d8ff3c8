"""One row's Shapley value from its definition: its mean gain on random sets of the other rows.

It shares nothing with shapql but the data. Each other row is in a set with the chance t, which is
uniform from 0 to 1. Small sets are cheap and matter most, so each halving of t has its own sample.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Rows = Mapping[str, NDArray[np.float64]]
# The sets of one halving have about so many rows in all, and there are at most so many sets.
ROWS_PER_HALVING, MAX_SETS = 15_000_000, 1500


def ratio(rows: Rows) -> float:
    return float(rows["a"].sum() / rows["b"].sum())


def mean(rows: Rows) -> float:
    return float(rows["a"].mean())


def median(rows: Rows) -> float:
    return float(np.median(rows["a"]))


def variance(rows: Rows) -> float:
    return float(rows["a"].var(ddof=1)) if len(rows["a"]) > 1 else 0.0


def maximum(rows: Rows) -> float:
    return float(rows["a"].max())


def first_ten(rows: Rows) -> float:
    return float(rows["a"][:10].sum())


def first_of_each(rows: Rows) -> float:
    """The rows come in order of `b`, which is their partition."""
    return float(rows["a"][np.diff(rows["b"], prepend=-1) != 0].sum())


@dataclass(frozen=True)
class Game:
    """Rows that are each a player.

    A row that `leaves` is there without its player. A column `parent…` numbers another player
    that the row needs.
    """

    rows: Rows
    metric: Callable[[Rows], float]

    def gain(self, row: int, t: float, random: np.random.Generator) -> float:
        count, chance = len(self.rows["a"]), 1.0
        if "leaves" in self.rows:
            present = np.flatnonzero((random.random(count) < t) != self.rows["leaves"])
        else:
            present = np.sort(random.choice(count, random.binomial(count, t), replace=False))
        present = present[present != row]
        # The row gains only if its parents are there. So they are, and the gain counts for less.
        for parents in (self.rows[name] for name in self.rows if name.startswith("parent")):
            distinct, places = np.unique(parents[present], return_inverse=True)
            is_there = (random.random(len(distinct)) < t) | (distinct == parents[row])
            present, chance = present[is_there[places]], chance * t
        without, with_row = (
            self.metric({name: self.rows[name][kept] for name in "ab" if name in self.rows})
            if len(kept)
            else 0.0
            for kept in (present, np.insert(present, np.searchsorted(present, row), row))
        )
        leaves = "leaves" in self.rows and self.rows["leaves"][row]
        return chance * (without - with_row if leaves else with_row - without)

    def estimate(self, row: int) -> tuple[float, float]:
        """The value of the row at this place, and its standard error."""
        count, random = len(self.rows["a"]), np.random.default_rng(0)
        is_change = "leaves" in self.rows
        halvings = [0.5**at for at in range(count.bit_length() + 2)]
        edges = [at / 30 for at in range(30, 0, -1)] if is_change else halvings
        value, squares = 0.0, 0.0
        for high, low in zip(edges, [*edges[1:], 0.0], strict=True):
            size = count * (1 if is_change else high)
            sets = int(min(MAX_SETS, max(8, ROWS_PER_HALVING / size)))
            gains = np.array(
                [self.gain(row, random.uniform(low, high), random) for _ in range(sets)]
            )
            value += (high - low) * gains.mean()
            squares += (high - low) ** 2 * gains.var(ddof=1) / sets
        return value, math.sqrt(squares)
