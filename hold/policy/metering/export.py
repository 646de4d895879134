"""Reports as CSV, escaped so that a spreadsheet cannot take any cell for a formula."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_FORMULA_STARTS = ("=", "+", "-", "@")
_FIGURES = ("byteHours", "egressBytes")


def report_csv(report: Mapping[str, Any]) -> str:
    """A row for each repository if the report lists them, else for each user."""
    if "repositories" in report:
        header, items = ("userDid", "repository", *_FIGURES), report["repositories"]
        return csv_text(header, ([item[name] for name in header] for item in items))
    columns = ("userDid", *_FIGURES)
    return csv_text(columns, ([item.get(name, "") for name in columns] for item in report["users"]))


def csv_text(header: Sequence[str], rows: Iterable[Sequence[str | int]]) -> str:
    text = io.StringIO()
    # All text is quoted, so that a reader which splits at semicolons or tabs finds no new cell in it.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows([_as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()


def _as_text(cell: str) -> str:
    # Spreadsheets skip leading white space, and some read a full-width sign as the plain one.
    start = unicodedata.normalize("NFKC", cell[:1])
    is_risky = start.startswith(_FORMULA_STARTS) or start.isspace() or not start.isprintable()
    return f"'{cell}" if is_risky else cell
