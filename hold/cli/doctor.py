"""`hold doctor`."""

import click

from hold.base.clock import Clock
from hold.base.errors import SetupError
from hold.cli.config import config_options, local_settings
from hold.cli.options import json_option
from hold.cli.output import report, say
from hold.cli.progress import spinner
from hold.cli.running import run
from hold.ops.diagnosis import Diagnosis, failed

_STYLES = {"ok": "", "warning": "yellow", "failed": "red"}


@click.command("doctor")
@config_options
@json_option
def command() -> None:
    """Test the settings, keys, database, storage, public URL and relays, and say how to fix each failure.

    It stores one small blob and deletes it again. It exits with 1 if anything failed.
    """
    try:
        settings = local_settings()
    except SetupError as error:
        fix = "Correct the settings file or the environment; config.example.yaml shows every setting."
        found = [failed("settings", " ".join(str(error).split()), fix)]
    else:
        from hold.ops.doctor import diagnose

        with spinner("Testing"):
            found = run(diagnose(settings, Clock()))
    ok = all(diagnosis.status != "failed" for diagnosis in found)
    report({"ok": ok, "checks": [diagnosis._asdict() for diagnosis in found]}, lambda: _show(found))
    if not ok:
        raise click.exceptions.Exit(1)


def _show(found: list[Diagnosis]) -> None:
    for name, status, message, fix in found:
        say(f"{status:8} {name:16} {message}", _STYLES[status])
        if fix:
            say(f"{'':25} {fix}")
