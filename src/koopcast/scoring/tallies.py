"""Scores in a form that adds up over groups of series, so that a fleet can be scored a shard at a time.

A table of tallies is nested like `metrics.json`, with a `Tally` in place of each score. Its other values are facts that
all the groups share, such as the number of origins.
"""

import math
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

_Kind = Literal["ratio", "count", "largest"]


class Tally(NamedTuple):
    kind: _Kind
    amount: float
    weight: float = 1  # a ratio's denominator

    @property
    def score(self) -> float | None:
        """None stands for NaN and infinity, which JSON cannot hold."""
        if self.kind != "ratio":
            return self.amount if math.isfinite(self.amount) else None
        return self.amount / self.weight if self.weight and math.isfinite(self.amount / self.weight) else None

    def plus(self, other: "Tally") -> "Tally":
        if self.kind == "largest":
            return other if other.amount > self.amount or math.isnan(self.amount) else self
        return Tally(self.kind, self.amount + other.amount, self.weight + other.weight)


def mean_of(values: np.ndarray) -> Tally:
    """The mean of the values that are not NaN."""
    known = values[~np.isnan(values)]
    return Tally("ratio", float(known.sum(dtype=float)), known.size)


def means_of(scores: dict[str, np.ndarray]) -> dict[str, Tally]:
    return {name: mean_of(values) for name, values in scores.items()}


def count_of(flags: np.ndarray) -> Tally:
    return Tally("count", int(np.count_nonzero(flags)))


def largest_of(values: np.ndarray) -> Tally:
    return Tally("largest", np.fmax.reduce(values).item())


def added(first: Any, second: Any) -> Any:
    """The table of tallies for two groups together."""
    if isinstance(first, Tally):
        return first.plus(second)
    if isinstance(first, dict):
        return first | {key: added(first[key], value) if key in first else value for key, value in second.items()}
    if isinstance(first, list):
        return [added(*pair) for pair in zip(first, second, strict=True)]
    return second if first is None else first


def scores_of(tallies: Any) -> Any:
    """The same table, with each tally's score in its place."""
    if isinstance(tallies, dict):
        return {key: scores_of(value) for key, value in tallies.items()}
    if isinstance(tallies, list):
        return list(map(scores_of, tallies))
    return tallies.score if isinstance(tallies, Tally) else tallies


def from_json(stored: Any) -> Any:
    """A table of tallies that has been through JSON, where each tally became a list."""
    if isinstance(stored, dict):
        return {key: from_json(value) for key, value in stored.items()}
    if isinstance(stored, list):
        return Tally(*stored) if stored and stored[0] in get_args(_Kind) else list(map(from_json, stored))
    return stored
