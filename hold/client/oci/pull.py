"""Pulls an image into an OCI layout, verifying every byte."""

import asyncio
from pathlib import Path

from hold.base.digest import algorithm_of
from hold.client import HoldClient, ManifestInfo, Progress, XrpcError
from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import MAX_JSON_SIZE, Descriptor, Manifest, check_extent, parse_manifest
from hold.client.oci.reference import Reference
from hold.client.oci.transfer import Transfer, Watcher, unwatched
from hold.client.oci.writer import LayoutWriter, Listing


async def pull_image(
    client: HoldClient,
    reference: Reference,
    directory: Path,
    *,
    owner: str | None = None,
    watcher: Watcher = unwatched,
) -> Transfer:
    layout = LayoutWriter(directory)
    pull = _Pull(client, reference.repository, owner, layout)
    info = await client.get_manifest(reference.repository, reference.version, owner=owner)
    if reference.digest not in (None, info.digest):
        raise ImageError(f"the hold answered with {info.digest} when asked for {reference.digest}")
    root = await pull.walk(info, None, 0)
    blobs = {blob.digest: blob for manifest in pull.manifests for blob in manifest.blobs}
    await asyncio.to_thread(layout.create)
    transfer = Transfer(root.digest, len(pull.manifests))
    await transfer.move([blob for blob in blobs.values() if await pull.is_here(blob)], pull.download, watcher)
    for manifest in pull.manifests:
        layout.add_manifest(manifest)
    listings = [Listing(root, reference.tag_or_default)]
    pull.warnings += await asyncio.to_thread(
        layout.publish, owner or await client.caller_did(), reference.repository, listings
    )
    await pull.count(root)
    transfer.warnings = tuple(pull.warnings)
    return transfer


class _Pull:
    def __init__(self, client: HoldClient, repository: str, owner: str | None, layout: LayoutWriter) -> None:
        self.manifests: list[Manifest] = []
        self.warnings: list[str] = []
        self._client = client
        self._repository = repository
        self._owner = owner
        self._layout = layout
        self._visited: set[str] = set()

    async def walk(self, info: ManifestInfo, described_as: str | None, depth: int) -> Manifest:
        manifest = parse_manifest(await self._read(info), described_as, algorithm_of(info.digest))
        for child in manifest.children:
            if child.digest not in self._visited:
                check_extent(depth + 1, len(self._visited))
                self._visited.add(child.digest)
                if found := await self._look_up(child):
                    await self.walk(found, child.media_type, depth + 1)
        self.manifests.append(manifest)
        return manifest

    async def is_here(self, blob: Descriptor) -> bool:
        if not blob.may_be_absent:
            return True
        return await self._client.blob_size(blob.digest, owner=self._owner) is not None

    async def download(self, blob: Descriptor, progress: Progress | None) -> bool:
        if await asyncio.to_thread(self._layout.has, blob):
            return False
        await self._client.download_blob(
            blob.digest,
            self._layout.place_for(blob.digest),
            owner=self._owner,
            repository=self._repository,
            max_size=blob.size,
            progress=progress,
        )
        return True

    async def count(self, root: Manifest) -> None:
        if await self._client.caller_did() is None:
            return
        try:
            await self._client.notify_pull(self._repository, owner=self._owner, digest=root.digest)
        except XrpcError as error:
            if error.status not in (401, 403):  # a key that is not crew reads a public hold anonymously
                self.warnings.append(f"the pull was not counted: {error}")

    async def _look_up(self, child: Descriptor) -> ManifestInfo | None:
        try:
            return await self._client.get_manifest(self._repository, child.digest, owner=self._owner)
        except XrpcError as error:
            if error.name != "ManifestNotFound":
                raise
        self.warnings.append(f"{child.label} is left out: manifest {child.digest} was not pushed")
        return None

    async def _read(self, info: ManifestInfo) -> bytes:
        try:
            return await self._client.read_blob(
                info.digest, owner=self._owner, repository=self._repository, max_size=MAX_JSON_SIZE
            )
        except XrpcError as error:
            if error.status != 404 or info.direct:
                raise
        raise ImageError(
            f"manifest {info.digest} has not been copied from its owner's PDS; pull it through the AppView"
        )
