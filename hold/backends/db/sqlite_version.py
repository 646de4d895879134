"""Refuses a SQLite library that cannot run the hold's queries. Python uses the system's, which may be old."""

import sqlite3
from contextlib import closing

from hold.backends.db.problem import DatabaseProblem

_OLDEST = (3, 35)  # the first with RETURNING


def require_capable_sqlite() -> None:
    cure = "Run the hold on a Python whose SQLite is {}.{} or newer, with JSON functions.".format(*_OLDEST)
    if sqlite3.sqlite_version_info < _OLDEST:
        raise DatabaseProblem(f"SQLite {sqlite3.sqlite_version} is too old", cure)
    try:
        # Before 3.38, a build has these functions only on request.
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute("SELECT * FROM json_each('[]')")
    except sqlite3.OperationalError:
        raise DatabaseProblem(f"this SQLite {sqlite3.sqlite_version} has no JSON functions", cure) from None
