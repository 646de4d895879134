"""Progress on stderr. It is drawn only on a terminal, and leaves nothing behind."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars

from hold.base.digest import hex_of
from hold.base.text import printable
from hold.base.units import format_size
from hold.cli.output import console
from hold.client import Progress
from hold.client.oci.transfer import Watcher


def _display(*columns: bars.ProgressColumn) -> bars.Progress:
    return bars.Progress(
        *columns,
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


@contextmanager
def spinner(text: str) -> Iterator[Callable[[str], None]]:
    """Yields a function that changes the text."""
    description = bars.TextColumn("{task.description}", markup=False)
    with _display(bars.SpinnerColumn(), description, bars.TimeElapsedColumn()) as display:
        task = display.add_task(printable(text))
        yield lambda text: display.update(task, description=printable(text))


@contextmanager
def transfer_bars() -> Iterator[Watcher]:
    """One bar for each blob under way."""
    with _display(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("of {task.fields[size]}", markup=False),
        bars.TimeRemainingColumn(),
    ) as display:

        @contextmanager
        def watch(digest: str, size: int) -> Iterator[Progress]:
            task = display.add_task(hex_of(digest)[:12], total=size, size=format_size(size))
            try:
                yield lambda done: display.update(task, completed=done)
            finally:
                display.remove_task(task)

        yield watch
