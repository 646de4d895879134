"""Pushes an image straight to a hold, with no AppView.

Manifests are stored as blobs too, since no PDS keeps them. Nothing is recorded until every blob is stored,
and the tag moves last, so it never names an image whose signature is still on the way. If one manifest is
refused, the others are taken back.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from hold.base.digest import algorithm_of
from hold.base.units import format_size
from hold.client import Blob, ClientError, HoldClient, Progress, XrpcError
from hold.client.oci.errors import ImageError
from hold.client.oci.image import Image
from hold.client.oci.manifest import Manifest
from hold.client.oci.reference import Reference
from hold.client.oci.transfer import Transfer, Watcher, unwatched


async def push_image(
    client: HoldClient,
    image: Image,
    reference: Reference,
    *,
    partner: str | None = None,
    watcher: Watcher = unwatched,
) -> Transfer:
    if reference.digest not in (None, image.root.digest):
        raise ImageError(f"the image's digest is {image.root.digest}, not {reference.digest}")
    manifests = [*image.manifests[:-1], *image.referrers, image.root]
    await _check_quota(client, image, manifests, reference.repository)

    async def upload(blob: Blob, progress: Progress | None) -> bool:
        return await client.upload_blob(blob, progress=progress)

    transfer = Transfer(
        image.root.digest, len(manifests), warnings=tuple(image.left_out), referrers=len(image.referrers)
    )
    as_blobs = [Blob.from_bytes(item.data, algorithm=algorithm_of(item.digest)) for item in manifests]
    await transfer.move([*image.blobs.values(), *as_blobs], upload, watcher)
    created = []
    try:
        for manifest, tag in _steps(image, manifests, reference.tag_or_default):
            notified = await client.notify_push(
                reference.repository,
                manifest.digest,
                manifest.document,
                tag=tag,
                direct=True,
                partner=partner,
            )
            created += [manifest.digest] * notified.created
            transfer.warnings += tuple(
                text for text in notified.warnings if _is_news(text, transfer.warnings, image)
            )
    except XrpcError as error:
        for digest in reversed(created) if error.status < 500 else ():
            with suppress(ClientError):  # The refusal says more than this error would.
                await client.delete_manifest(digest, repository=reference.repository)
        raise
    return transfer


def _steps(image: Image, manifests: Sequence[Manifest], tag: str | None) -> list[tuple[Manifest, str | None]]:
    """Each manifest with each of its tags, or once with none."""
    tags: dict[str, list[str | None]] = {}
    for name, digest in [*image.referrer_tags.items(), (tag, image.root.digest)]:
        tags.setdefault(digest, []).append(name)
    return [(manifest, name) for manifest in manifests for name in tags.get(manifest.digest, [None])]


def _is_news(warning: str, given: Sequence[str], image: Image) -> bool:
    """The hold warns of each child that was left out, which the reader of the image has already explained."""
    return warning not in given and not (image.left_out and "been pushed here" in warning)


async def _check_quota(
    client: HoldClient, image: Image, manifests: Sequence[Manifest], repository: str
) -> None:
    layers = (layer for manifest in manifests for layer in manifest.layers)
    sizes = {item.digest: item.size for item in layers if item.digest in image.blobs}
    digests = [manifest.digest for manifest in manifests]
    try:
        check = await client.check_quota(sizes, repository=repository, manifests=digests, enforce=True)
    except XrpcError as error:
        if error.name != "QuotaExceeded":
            raise
        raise ImageError(f"QuotaExceeded: {_describe(error.fields)}; nothing was uploaded") from None
    if not check.allowed:  # A hold of the first release answers, and does not refuse.
        raise ImageError(f"QuotaExceeded: {_describe(check.raw)}; nothing was uploaded")


def _describe(refusal: Mapping[str, Any]) -> str:
    resource = refusal.get("resource", "storage")
    show = str if resource in ("manifests", "repositories") else format_size
    added, used, limit = (show(refusal.get(name)) for name in ("impact", "used", "limit"))
    whose = next((f" of {kind} {refusal[kind]!r}" for kind in ("pool", "repository") if kind in refusal), "")
    which = whose if resource == "storage" else f" for {resource}{whose}"
    return f"the image adds {added} to the {used} used, and the limit{which} is {limit}"
