"""What the benchmarks share: their sizes, the peers, and two filled holds. Each is made on first use."""

import sys
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from shutil import rmtree
from typing import Any

from bench.site import Site
from tests.support.postgres import run_postgres
from tests.support.reference import run_reference_pds
from tests.support.s3 import run_s3_server


class Stage:
    def __init__(self, folder: Path, directory: Any, stack: ExitStack, *, rounds: int, scale: float) -> None:
        self.folder = folder
        self.directory = directory
        self.rounds = range(rounds)
        self._stack = stack
        self._scale = scale

    def scaled(self, size: int) -> int:
        return max(1, round(size * self._scale))

    @cached_property
    def pds(self) -> Any:
        return self._stack.enter_context(run_reference_pds(self.empty_folder("pds")))

    @cached_property
    def s3(self) -> Any:
        return self._stack.enter_context(run_s3_server(self.empty_folder("s3")))

    @cached_property
    def postgres(self) -> Any:
        return self._stack.enter_context(run_postgres())

    def empty_folder(self, name: str) -> Path:
        rmtree(self.folder / name, ignore_errors=True)
        return self.folder / name

    async def new_site(self, records: int) -> Site:
        """It replaces the one made before."""
        site = Site(self.empty_folder("scratch"), self.directory)
        await site.fill(records)
        return site

    async def kept_site(self, records: int) -> Site:
        """One that is slow to fill. Later benchmarks find it again, a little larger for the pushes made."""
        filled = self.folder / f"records-{records}" / "filled"
        if not filled.exists():
            print(f"Filling a hold with {records:,} records", file=sys.stderr)
            await Site(self.empty_folder(filled.parent.name), self.directory).fill(records)
            filled.touch()
        return Site(filled.parent, self.directory)
