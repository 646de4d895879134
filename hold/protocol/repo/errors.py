"""The one error that this package raises for bad bytes or text."""


class RepoError(ValueError):
    """The message names the fault."""
