"""The geometry of bars and charts, in percent of their box."""

from collections.abc import Sequence
from typing import NamedTuple

from hold.policy.quota.history import Day


class Plot(NamedTuple):
    top: int
    lines: list[str]
    """For each series, the `points` attribute of its SVG line."""
    limit: float | None
    """The limit's distance from the top of the chart, or None if the limit is not drawn."""


def share(part: int, whole: int) -> float:
    return round(min(100 * part / whole, 100), 2) if whole else 100 if part else 0


def plot(series: Sequence[Sequence[Day]], limit: int | None = None) -> Plot:
    """A limit far above the usage is left out: it would flatten the line."""
    peak = max(day.used for days in series for day in days)
    shown = limit if limit and limit <= 3 * peak else None
    top = _round_up(max(peak, shown or 0, 1024))
    lines = [
        " ".join(f"{share(n, len(days) - 1)},{100 - share(day.used, top):.2f}" for n, day in enumerate(days))
        for days in series
    ]
    return Plot(top, lines, None if shown is None else 100 - share(shown, top))


def _round_up(size: int) -> int:
    """Round up to a size such as 6 MB or 40 GB, so that half of it is a round figure too."""
    unit: int = 1024 ** ((size.bit_length() - 1) // 10)
    steps = [step * scale for scale in (1, 10, 100) for step in (1, 2, 3, 4, 6, 8)] + [1024]
    return next(step * unit for step in steps if step * unit >= size)
