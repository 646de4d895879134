"""Pushes an image straight to a hold, with no AppView.

Manifests are stored as blobs too, since no PDS keeps them. Nothing is recorded until every blob is stored,
and the tag moves last.
"""

from hold.base.units import format_size
from hold.client import Blob, HoldClient, Progress
from hold.client.oci.errors import ImageError
from hold.client.oci.image import Image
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
    await _check_quota(client, image)

    async def upload(blob: Blob, progress: Progress | None) -> bool:
        return await client.upload_blob(blob, progress=progress)

    transfer = Transfer(image.root.digest, len(image.manifests), warnings=tuple(image.left_out))
    manifests = [Blob.from_bytes(manifest.data) for manifest in image.manifests]
    await transfer.move([*image.blobs.values(), *manifests], upload, watcher)
    for manifest in image.manifests:
        tag = reference.tag_or_default if manifest is image.root else None
        notified = await client.notify_push(
            reference.repository, manifest.digest, manifest.document, tag=tag, direct=True, partner=partner
        )
        transfer.warnings += tuple(text for text in notified.warnings if text not in transfer.warnings)
    return transfer


async def _check_quota(client: HoldClient, image: Image) -> None:
    layers = (layer for manifest in image.manifests for layer in manifest.layers)
    check = await client.check_quota(
        {item.digest: item.size for item in layers if item.digest in image.blobs}
    )
    if not check.allowed:
        raise ImageError(
            f"QuotaExceeded: the image adds {format_size(check.impact)} to the {format_size(check.used)} "
            f"used, and the limit is {format_size(check.limit)}; nothing was uploaded"
        )
