"""Measurements, their targets, and the table that shows them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from time import perf_counter


class WrongAnswer(Exception):
    """A figure counts only if the work was done right."""


def require(holds: object, what: str) -> None:
    if not holds:
        raise WrongAnswer(what)


@contextmanager
def timed(seconds: list[float]) -> Iterator[None]:
    started = perf_counter()
    yield
    seconds.append(perf_counter() - started)


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Samples:
    """One value for each round."""

    values: Sequence[float]
    unit: str

    @property
    def median(self) -> float:
        return median(self.values)

    def __str__(self) -> str:
        spread = f" ({_number(min(self.values))} to {_number(max(self.values))})" if self.values[1:] else ""
        return f"{_number(self.median)} {self.unit}{spread}"


@dataclass(frozen=True)
class Figure:
    """A target applies to the ratio where there is something beside it, and else to the figure itself."""

    work: str
    ours: Samples
    beside: str = ""
    theirs: Samples | None = None
    at_least: float | None = None
    at_most: float | None = None
    inverse: bool = False
    """The ratio is theirs over ours, so that for times too, more is better."""
    paired: bool = False
    """The ratio is the median of each turn's own ratio, which cancels drift that is slower than a turn."""

    @property
    def score(self) -> float:
        if self.theirs is None:
            return self.ours.median
        if self.paired:
            ratio = median(a / b for a, b in zip(self.ours.values, self.theirs.values, strict=True))
        else:
            ratio = self.ours.median / self.theirs.median
        return 1 / ratio if self.inverse else ratio

    @property
    def missed(self) -> bool:
        too_low = self.at_least is not None and self.score < self.at_least
        return too_low or (self.at_most is not None and self.score > self.at_most)

    def row(self) -> str:
        unit = "x" if self.theirs else f" {self.ours.unit}"
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = ", ".join(f"{word} {bound:g}{unit}" for word, bound in bounds.items() if bound is not None)
        cells = (
            self.work,
            str(self.ours),
            f"{self.beside}: {self.theirs}" if self.theirs else "",
            f"{self.score:.3g}x" if self.theirs else "",
            target + (": **missed**" if self.missed else ""),
        )
        return f"| {' | '.join(cells)} |"


TABLE_HEAD = "| Work | The hold | Beside | Ratio | Target |\n|---|---|---|---|---|"
