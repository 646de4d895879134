"""The error for a value or a schema that breaks the rules. It never repeats more than a piece of a value."""

_MAX_SHOWN = 40


class LexiconError(ValueError):
    """Reads as `path` and then `cause`: "input.layers[2].size must be at least 0, not -1"."""

    def __init__(self, cause: str, path: str = "") -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = path

    def within(self, step: str) -> None:
        """Put `step` in front of the path. The path is built as the error propagates, so valid values cost nothing."""
        self.path = step + self.path

    def __str__(self) -> str:
        return f"{self.path} {self.cause}".lstrip()


def shown(value: object) -> str:
    """A short description of a value, safe to put in a reply or a log."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return ascii(value[:_MAX_SHOWN]) + ("..." if len(value) > _MAX_SHOWN else "")
    if isinstance(value, int | float):
        return "a huge number" if abs(value) > 10**_MAX_SHOWN else str(value)
    if isinstance(value, dict):
        return "an object"
    return "an array" if isinstance(value, list) else type(value).__name__


def expected(what: str, value: object) -> LexiconError:
    return LexiconError(f"must be {what}, not {shown(value)}")
