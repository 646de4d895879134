"""Pulls an image and its referrers into an OCI layout, verifying every byte."""

import asyncio
from collections import deque
from pathlib import Path

from hold.base.digest import algorithm_of
from hold.client import HoldClient, ManifestInfo, Progress, XrpcError
from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import MAX_JSON_SIZE, Descriptor, Manifest, check_extent, parse_manifest
from hold.client.oci.names import subject_of_tag
from hold.client.oci.reference import Reference
from hold.client.oci.transfer import Transfer, Watcher, unwatched
from hold.client.oci.writer import LayoutWriter, Listing


async def pull_image(
    client: HoldClient,
    reference: Reference,
    directory: Path,
    *,
    owner: str | None = None,
    referrers: bool = True,
    watcher: Watcher = unwatched,
) -> Transfer:
    layout = LayoutWriter(directory)
    pull = _Pull(client, reference.repository, owner, layout)
    info = await client.get_manifest(reference.repository, reference.version, owner=owner)
    if reference.digest not in (None, info.digest):
        raise ImageError(f"the hold answered with {info.digest} when asked for {reference.digest}")
    root = await pull.walk(info, None, 0)
    own = len(pull.manifests)
    listings = [Listing(root, reference.tag_or_default), *(await pull.add_referrers() if referrers else ())]
    blobs = {blob.digest: blob for manifest in pull.manifests.values() for blob in manifest.blobs}
    await asyncio.to_thread(layout.create)
    transfer = Transfer(root.digest, len(pull.manifests), referrers=len(pull.manifests) - own)
    await transfer.move([blob for blob in blobs.values() if await pull.is_here(blob)], pull.download, watcher)
    for manifest in pull.manifests.values():
        layout.add_manifest(manifest)
    pull.warnings += await asyncio.to_thread(
        layout.publish, owner or await client.caller_did(), reference.repository, listings
    )
    await pull.count(root)
    transfer.warnings = tuple(pull.warnings)
    return transfer


class _NotCopied(ImageError):
    """The hold knows of a manifest that came through an AppView, but lacks its bytes."""


class _Pull:
    def __init__(self, client: HoldClient, repository: str, owner: str | None, layout: LayoutWriter) -> None:
        self.manifests: dict[str, Manifest] = {}
        self.warnings: list[str] = []
        self._client = client
        self._repository = repository
        self._owner = owner
        self._layout = layout
        self._infos: dict[str, ManifestInfo | None] = {}
        self._referrers: deque[str] = deque()

    async def walk(self, info: ManifestInfo, described_as: str | None, depth: int) -> Manifest:
        self._infos[info.digest] = info
        manifest = parse_manifest(await self._read(info), described_as, algorithm_of(info.digest))
        for child in manifest.children:
            if child.digest in self._infos:
                continue
            if found := await self._look_up(child.digest, depth + 1):
                await self.walk(found, child.media_type, depth + 1)
            else:
                self.warnings.append(f"{child.label} is left out: manifest {child.digest} was not pushed")
        self.manifests[manifest.digest] = manifest
        self._referrers.extend(info.referrers)
        return manifest

    async def add_referrers(self) -> list[Listing]:
        """Walks those of every manifest so far, then their own, and returns what index.json must list."""
        own, listings, done = set(self.manifests), [], set()
        while self._referrers:
            digest = self._referrers.popleft()
            if digest in done:
                continue
            done.add(digest)
            if digest not in self._infos and (found := await self._look_up(digest, 0)):
                try:
                    await self.walk(found, None, 0)
                except _NotCopied as error:
                    self.warnings.append(f"a referrer is left out: {error}")
            if (manifest := self.manifests.get(digest)) and (info := self._infos[digest]):
                # Its other tags stay behind, because they could displace images in the layout.
                tags = [tag for tag in info.tags if subject_of_tag(tag)]
                listings += [Listing(manifest, tag) for tag in tags]
                listings += [] if tags or digest in own else [Listing(manifest)]
        return listings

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

    async def _look_up(self, digest: str, depth: int) -> ManifestInfo | None:
        check_extent(depth, len(self._infos) - 1)  # The image itself does not count, as in a push.
        self._infos[digest] = None
        try:
            info = await self._client.get_manifest(self._repository, digest, owner=self._owner)
        except XrpcError as error:
            if error.name != "ManifestNotFound":
                raise
            return None
        if info.digest != digest:
            raise ImageError(f"the hold answered with {info.digest} when asked for {digest}")
        return info

    async def _read(self, info: ManifestInfo) -> bytes:
        try:
            return await self._client.read_blob(
                info.digest, owner=self._owner, repository=self._repository, max_size=MAX_JSON_SIZE
            )
        except XrpcError as error:
            if error.status != 404 or info.direct:
                raise
        raise _NotCopied(
            f"the hold has not been able to copy manifest {info.digest} from its owner's PDS; "
            "try again later, or pull it through the AppView"
        )
