"""Instants, durations and sizes. Each is a plain `int` at run time, and a type of its own for mypy.

The classes below are never created. They tell mypy which arithmetic makes sense: an instant plus a duration is
an instant, while an instant plus a size is an error. Arithmetic with a plain `int` gives a plain `int`, except
that a duration or a size can be multiplied by one.
"""

# The operators accept less than those of `int`, which is their purpose.
# mypy: disable-error-code="empty-body, misc, override"

from typing import TYPE_CHECKING, NewType, Self, overload

if TYPE_CHECKING:

    class _Quantity(int):
        def __lt__(self, other: Self) -> bool: ...
        def __le__(self, other: Self) -> bool: ...
        def __gt__(self, other: Self) -> bool: ...
        def __ge__(self, other: Self) -> bool: ...
        def __radd__(self, other: Self) -> int: ...
        def __rsub__(self, other: Self) -> int: ...

    class _Amount(_Quantity):
        def __add__(self, other: Self) -> Self: ...
        def __sub__(self, other: Self) -> Self: ...
        def __mul__(self, other: int) -> Self: ...
        def __rmul__(self, other: int) -> Self: ...
        def __neg__(self) -> Self: ...

    class Size(_Amount):
        """A number of bytes."""

    class Duration(_Amount):
        """A number of milliseconds."""

    class Instant(_Quantity):
        """Milliseconds since the start of 1970, in UTC."""

        def __add__(self, other: Duration) -> "Instant": ...
        def __radd__(self, other: Duration) -> "Instant": ...
        @overload
        def __sub__(self, other: Duration) -> "Instant": ...
        @overload
        def __sub__(self, other: "Instant") -> Duration: ...
        def __sub__(self, other: int) -> int: ...

else:
    Size = NewType("Size", int)
    Duration = NewType("Duration", int)
    Instant = NewType("Instant", int)

NO_BYTES = Size(0)
NO_TIME = Duration(0)
EPOCH = Instant(0)

KB = Size(1024)
MB = 1024 * KB
GB = 1024 * MB
