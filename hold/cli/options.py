"""Options that many commands share. Given to a group, they also hold for its subcommands."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def shared_option(name: str, **attributes: Any) -> Callable[[F], F]:
    """An option that is read with `given`, and is not passed to the command's function."""

    def remember(ctx: click.Context, _: click.Parameter, value: Any) -> None:
        if value is not None and value is not False:
            ctx.meta[f"hold.{name}"] = value

    return click.option(name, expose_value=False, callback=remember, **attributes)


def given(name: str) -> Any:
    """The value of a shared option on the command line, or None."""
    return click.get_current_context().meta.get(f"hold.{name}")


def runs_bare() -> bool:
    """Whether no subcommand follows, as in `hold gc` but not `hold gc runs`. Only then does a group do its own work."""
    return click.get_current_context().invoked_subcommand is None


def refuse_options(names: Collection[str], situation: str) -> None:
    """Fail if any of these options was given. Silently ignoring one such as --dry-run would be dangerous."""
    ctx = click.get_current_context()
    for param in ctx.command.params:
        if param.name in names and ctx.get_parameter_source(param.name) is click.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{'/'.join(param.opts + param.secondary_opts)} has no effect {situation}")


def json_option(function: F) -> F:
    return shared_option("--json", is_flag=True, help="Print JSON, with sizes in bytes.")(function)
