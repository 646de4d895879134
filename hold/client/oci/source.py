"""Opens an image in whichever form it was saved."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from hold.client.oci.docker import LISTING, docker_entries
from hold.client.oci.errors import ImageError
from hold.client.oci.files import Directory, Tar, open_files
from hold.client.oci.image import Entry, Image, choose
from hold.client.oci.layout import INDEX, layout_entries


@contextmanager
def open_image(
    source: Path | IO[bytes], name: str | None = None, hints: Sequence[str] = ()
) -> Iterator[Image]:
    """The image's blobs can be read until the block ends. `name` and `hints` choose among several."""
    with ExitStack() as stack:
        try:
            image = choose(_entries(stack.enter_context(open_files(source))), name, hints).load()
        except ImageError as error:
            raise ImageError(f"{source if isinstance(source, Path) else 'the input'}: {error}") from None
        yield image


def _entries(files: Directory | Tar) -> list[Entry]:
    index = files.find(INDEX)
    entries = layout_entries(files, index) if index else []
    if not entries and isinstance(files, Tar) and (listing := files.find(LISTING)):
        return docker_entries(files, listing)
    if index is None:
        raise ImageError(
            f"expected an OCI layout (it has {INDEX}) or the tar from `docker save` (it has {LISTING})"
        )
    return entries
