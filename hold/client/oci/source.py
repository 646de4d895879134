"""Opens an image in whichever form it was saved.

Since Docker 25, `docker save` writes both a layout and the older manifest.json. The layout comes first, because it
has the manifests. manifest.json makes up for the names, layers and images that it lacks.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from hold.client.oci.choice import Entry, choose
from hold.client.oci.docker import LISTING, Saved, saved_images
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory, Tar, open_files
from hold.client.oci.image import Image
from hold.client.oci.layout import INDEX, Layout
from hold.client.oci.reference import Reference


@contextmanager
def open_image(
    source: Path | IO[bytes],
    name: str | None = None,
    target: Reference | None = None,
    *,
    referrers: bool = True,
) -> Iterator[Image]:
    """The image's blobs can be read until the block ends. `name`, or else `target`, chooses among several."""
    with ExitStack() as stack:
        try:
            entries = _entries(stack.enter_context(open_files(source)), referrers)
            image = choose(entries, name, target).load()
        except ImageError as error:
            raise ImageError(f"{source if isinstance(source, Path) else 'the input'}: {error}") from None
        yield image


def _entries(files: Directory | Tar, referrers: bool) -> list[Entry]:
    index = files.find(INDEX)
    layout = Layout(files, index, referrers=referrers) if index else None
    entries = layout.entries() if layout else []
    if isinstance(files, Tar) and (listing := files.find(LISTING)):
        try:
            saved = saved_images(files, listing)
        except ImageError:
            if entries:  # A layout may hold other files, and this one need not be Docker's.
                return entries
            raise
        return _completed(layout, saved) if layout and entries else [item.entry for item in saved]
    if layout is None:
        raise ImageError(
            f"expected an OCI layout (it has {INDEX}) or the tar from `docker save` (it has {LISTING})"
        )
    return entries


def _completed(layout: Layout, saved: Sequence[Saved]) -> list[Entry]:
    completed, matched = [], set()
    names = {frozenset(item.entry.names) for item in saved if item.entry.names}
    for entry in layout.entries(known_apart=len(names) > 1):
        configs = layout.configs_under(entry.identity)
        twins = [item for item in saved if item.entry.identity in configs]
        matched |= {twin.entry.identity for twin in twins}
        if not any(name.repository for name in entry.parsed_names):
            entry = replace(
                entry, names=[*(name for twin in twins for name in twin.entry.names), *entry.names]
            )
        layers = layout.layer_count(entry.identity)
        if twins and layers is not None and layers < twins[0].layers:
            entry = replace(entry, load=partial(_remade, entry.identity, twins[0]))
        completed.append(replace(entry, aliases=[twin.entry.identity for twin in twins]))
    # If the two lists share no image, manifest.json is left over from something else.
    others = [item.entry for item in saved if item.entry.identity not in matched]
    return completed + [replace(entry, is_image=bool(matched)) for entry in others]


def _remade(digest: str, saved: Saved) -> Image:
    note = (
        f"manifest {digest} is left out, with any referrers, because it lacks some of the image's layers; "
        f"a new one was made from {LISTING}"
    )
    return replace(saved.entry.load(), left_out=[note])
