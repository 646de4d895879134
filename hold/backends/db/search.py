"""Searching a column for a user's text."""


def containing(text: str) -> str:
    """The pattern for `LOWER(column) LIKE $1 ESCAPE '!'`. Both engines fold ASCII letters only."""
    folded = text.encode().lower().decode()
    return "%" + folded.replace("!", "!!").replace("%", "!%").replace("_", "!_") + "%"
