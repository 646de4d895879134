"""What commands print. Results go to stdout; warnings and progress go to stderr.

Data is printed literally. It is never read as `rich` markup, and its control characters never reach the terminal.
"""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import click
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from hold.base.text import printable
from hold.cli.options import given

_UNWRAPPED = 100_000  # in a pipe, each row stays on one line


def console(*, stderr: bool = False) -> Console:
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else _UNWRAPPED
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: str, style: str = "") -> None:
    console().print(Text(printable(text), style), soft_wrap=True)


def warn(text: str) -> None:
    console(stderr=True).print(Text(f"Warning: {printable(text)}", "yellow"), soft_wrap=True)


def report(data: Any, show: str | Callable[[], None]) -> None:
    """Print `data` under --json. Otherwise say a line, or call a function that prints for people."""
    if given("--json"):
        click.echo(json.dumps(data, indent=2))
    elif isinstance(show, str):
        say(show)
    else:
        show()


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, empty: str = "") -> None:
    """A header that starts with `>` is aligned right. `empty` is said when there are no rows."""
    columns = (
        Column(
            header.removeprefix(">"), justify="right" if header.startswith(">") else "left", overflow="fold"
        )
        for header in headers
    )
    table = Table(*columns, box=None, pad_edge=False, header_style="bold")
    for row in rows:
        table.add_row(*(Text("-" if cell in (None, "") else printable(str(cell))) for cell in row))
    if table.row_count:
        console().print(table)
    elif empty:
        say(empty)


def format_time(moment: datetime | str) -> str:
    """Takes a result's datetime, or the text in a reply's JSON."""
    if isinstance(moment, str):
        moment = datetime.fromisoformat(moment)
    return moment.astimezone(UTC).strftime("%Y-%m-%d %H:%M UTC")
