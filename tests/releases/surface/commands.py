"""Commands, flags and arguments. An argument goes by its position, because no caller types its name."""

import click

from hold.cli import main


def command_lines():
    return _command_lines(main, click.Context(main, info_name="hold", **main.context_settings))


def _command_lines(command, context):
    name = f"command {context.command_path}"
    yield name
    position = 0
    for parameter in command.get_params(context):
        if isinstance(parameter, click.Argument):
            position += 1
            spellings = [f"argument {position}"]
        else:
            value = "" if parameter.is_flag or parameter.count else " VALUE"
            spellings = [flag + value for flag in (*parameter.opts, *parameter.secondary_opts)]
        if parameter.required:
            yield f"{name} requires {spellings[0]}"
        for spelling in spellings:
            yield f"{name} {spelling}"
            if parameter.multiple or parameter.nargs == -1:
                yield f"{name} {spelling} repeats"
            for choice in getattr(parameter.type, "choices", ()):
                yield f"{name} {spelling} = {choice}"
    if isinstance(command, click.Group):
        if command.invoke_without_command:
            yield f"{name} (runs without a subcommand)"
        for word in command.list_commands(context):
            subcommand = command.get_command(context, word)
            yield from _command_lines(subcommand, click.Context(subcommand, context, word))
