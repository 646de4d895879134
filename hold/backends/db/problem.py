"""A fault in how the database is set up, with its cure."""

from hold.base.errors import SetupError


class DatabaseProblem(SetupError):
    """One line for a command. `hold doctor` shows the two halves apart."""

    def __init__(self, what: str, cure: str) -> None:
        super().__init__(f"{what}. {cure}")
        self.what = what
        self.cure = cure
