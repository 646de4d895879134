"""The command behind scripts/bench."""

import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import click
import uvloop

from bench import (
    collection,
    console,
    export,
    firehose,
    growth,
    pushes,
    quota,
    release,
    replicas,
    retention,
    upload,
)
from bench.figures import TABLE_HEAD, WrongAnswer
from bench.stage import Stage
from hold.base.logs import configure_logging
from tests.support.directory import Directory
from tests.support.postgres_programs import postgres_servers

BENCHMARKS = {
    "pushes": pushes.measure,
    "quota": quota.measure_rate,
    "latency": quota.measure_latency,
    "export": export.measure,
    "gc-disk": collection.measure_disk,
    "gc-s3": collection.measure_s3,
    "upload": upload.measure,
    "firehose": firehose.measure,
    "growth": growth.measure,
    "retention": retention.measure,
    "console": console.measure,
    "replicas": replicas.measure,
    "release": release.measure,
}
_PROGRAMS = ("curl", "docker-registry", "wrk")


@click.command(epilog=f"NAMES are any of: {', '.join(BENCHMARKS)}. The default is all.")
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)), metavar="[NAMES]...")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--scale", type=click.FloatRange(0.01), default=1.0, help="Multiply every size by this.")
@click.option(
    "--keep", type=click.Path(path_type=Path), help="Work here, and keep the large holds for next time."
)
def main(names: Sequence[str], rounds: int, scale: float, keep: Path | None) -> None:
    """Run the hold and its peers on the same work. Exits with 1 if a target is missed."""
    missing = [program for program in _PROGRAMS if not shutil.which(program)]
    if "replicas" in (names or BENCHMARKS) and not postgres_servers():
        missing.append("postgresql")
    if missing:
        raise click.ClickException(f"needs these Debian packages: {' '.join(missing)}")
    configure_logging("warning", "console")
    with ExitStack() as stack:
        folder = keep or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hold-bench-")))
        try:
            missed = uvloop.run(_run(names or list(BENCHMARKS), folder.resolve() / "bench", rounds, scale))
        except WrongAnswer as error:
            raise click.ClickException(f"a wrong answer: {error}") from error
    raise SystemExit(int(missed))


async def _run(names: Sequence[str], folder: Path, rounds: int, scale: float) -> bool:
    missed = False
    click.echo(TABLE_HEAD)
    async with Directory() as directory:
        for name in names:
            with ExitStack() as peers:  # so that none runs beside a benchmark that does not use it
                async for figure in BENCHMARKS[name](
                    Stage(folder, directory, peers, rounds=rounds, scale=scale)
                ):
                    click.echo(figure.row())
                    missed |= figure.missed
    return missed


if __name__ == "__main__":
    main(prog_name="scripts/bench")
