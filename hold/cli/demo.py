"""`hold demo`. It works out no figure itself: each is read back from the hold."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from typing import Any

import click

from hold.base.quantities import Size
from hold.base.text import counted
from hold.base.units import format_size
from hold.cli.options import given, json_option, refuse_options
from hold.cli.output import report, say
from hold.cli.paging import collect
from hold.cli.params import SIZE
from hold.cli.progress import transfer_bars
from hold.cli.running import run
from hold.cli.throwaway import MIN_LAYER_SIZE, sample_image, sample_layer, throwaway_hold
from hold.client import Blob, HoldClient, KeyTokens, PrivateKey
from hold.client.oci.push import push_image
from hold.client.oci.reference import Reference
from hold.protocol.identity.keyfiles import load_key


@click.command("demo")
@click.option("--layer-size", type=SIZE, default="100MB", show_default=True, help="The size of each layer.")
@click.option(
    "--serve", is_flag=True, help="Keep a hold with sample activity running, to explore its console."
)
@json_option
def command(layer_size: Size, serve: bool) -> None:
    """Show deduplication, quota and garbage collection on a throw-away hold.

    It runs on loopback in a temporary directory, and ignores your settings and data.
    """
    if serve:
        from hold.cli.demo_console import serve_demo_console  # slow to import, so not for --help

        refuse_options(["layer_size"], "with --serve")
        run(serve_demo_console())
        return
    if layer_size < MIN_LAYER_SIZE:
        raise click.BadParameter(f"must be at least {format_size(MIN_LAYER_SIZE)}", param_hint="--layer-size")
    steps = run(_play(layer_size))
    report({"layerSize": layer_size, "steps": steps}, "The hold and its data have been removed.")


async def _play(layer_size: Size) -> list[dict[str, Any]]:
    async with AsyncExitStack() as stack:
        settings = (await stack.enter_async_context(throwaway_hold())).settings
        keys = [load_key(settings.operator_key_path), PrivateKey.generate(), PrivateKey.generate()]
        captain, first, second = [
            await stack.enter_async_context(HoldClient(settings.server.url, KeyTokens(key))) for key in keys
        ]
        for key in keys[1:]:
            await captain.put_crew(key.public.did_key)
        layers = {name: sample_layer(settings.data_dir / name, layer_size) for name in "ABCDE"}
        story = _Story(captain, {1: first, 2: second}, layers)
        _narrate(f"A hold is running at {settings.server.url}. Each layer is {format_size(layer_size)}.")
        doomed = await story.push(1, "v1", "ABC")
        await story.push(1, "v2", "ABD")
        await story.push(2, "v1", "AE")
        await story.inspect_storage()
        await first.delete_manifest(doomed, repository="app")
        await story.read_usage(1, "User 1 deletes app:v1")
        await story.collect_garbage()
        await story.inspect_storage()
        return story.steps


def _narrate(text: str, style: str = "") -> None:
    if not given("--json"):
        say(text, style)


class _Story:
    def __init__(
        self, captain: HoldClient, users: Mapping[int, HoldClient], layers: Mapping[str, Blob]
    ) -> None:
        self.steps: list[dict[str, Any]] = []
        self._captain = captain
        self._users = users
        self._layers = layers
        self._digests = {name: layer.digest for name, layer in layers.items()}

    async def push(self, user: int, tag: str, names: str) -> str:
        image = sample_image([self._layers[name] for name in names])
        with transfer_bars() as watcher:
            await push_image(self._users[user], image, Reference("app", tag), watcher=watcher)
        for kind, digest in (("config", image.root.blobs[0].digest), ("manifest", image.root.digest)):
            self._digests[f"the {kind} of user {user}'s app:{tag}"] = digest
        await self.read_usage(user, f"User {user} pushes app:{tag} with layers {', '.join(names)}")
        return image.root.digest

    async def read_usage(self, user: int, action: str) -> None:
        quota = await self._users[user].get_quota()
        params = {"repo": await self._captain.hold_did(), "collection": "io.atcr.hold.layer"}
        records = await collect(self._captain.paginate("com.atproto.repo.listRecords", "records", params))
        count = sum(record["value"]["userDid"] == quota.user_did for record in records)
        outcome = f"user {user} is charged {format_size(quota.used)}, in {counted(count, 'layer record')}"
        self._step(action, outcome, used=quota.used, layerRecords=count)

    async def inspect_storage(self) -> None:
        sizes = {name: size for name, size in (await self._stored()).items() if name in self._layers}
        total = sum(sizes.values())
        outcome = f"{format_size(total)} of layers: {', '.join(sizes)}"
        self._step("Storage holds", outcome, layerBytes=total, layers=list(sizes))

    async def collect_garbage(self) -> None:
        before = await self._stored()
        result = await self._captain.run_gc(grace_seconds=0)
        after = await self._stored()
        gone = [name for name in before if name not in after]
        amount = f"{counted(result.deleted_blobs, 'blob')} ({format_size(result.reclaimed_bytes)})"
        figures = {"deletedBlobs": result.deleted_blobs, "reclaimedBytes": result.reclaimed_bytes}
        self._step(
            "GC runs, with no grace period", f"it removes {amount}: {', '.join(gone)}", gone=gone, **figures
        )

    async def _stored(self) -> dict[str, int]:
        sizes = {name: await self._captain.blob_size(digest) for name, digest in self._digests.items()}
        return {name: size for name, size in sizes.items() if size is not None}

    def _step(self, action: str, outcome: str, **figures: Any) -> None:
        self.steps.append({"action": action} | figures)
        _narrate(action, "bold")
        _narrate(f"    {outcome}")
