"""An image that is ready to push, and the choice of one among those that an archive holds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from hold.client import Blob
from hold.client.oci.errors import ImageError
from hold.client.oci.manifest import Manifest

_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Image:
    manifests: Sequence[Manifest]  # each once, children before their index
    blobs: Mapping[str, Blob]  # configs and layers, by digest
    left_out: Sequence[str] = ()  # a sentence for each child that the source lacks

    @property
    def root(self) -> Manifest:
        return self.manifests[-1]


@dataclass(frozen=True)
class Entry:
    """An image that an archive lists. Entries with one `identity` are the same image."""

    identity: str
    names: Sequence[str]
    load: Callable[[], Image]

    def answers_to(self, wanted: str) -> bool:
        """`docker.io/library/app:v1` is also `app:v1` and `v1`."""
        endings = (f"/{wanted}", f":{wanted}")
        return wanted == self.identity or any(name == wanted or name.endswith(endings) for name in self.names)


def choose(entries: Sequence[Entry], name: str | None, hints: Sequence[str]) -> Entry:
    """Choose the image that `name` names. Without a name: the only image, else by the first hint that fits just one."""
    if not entries:
        raise ImageError("it lists no image")
    if name is not None:
        exact = [entry for entry in entries if name in entry.names]
        candidates = [exact or [entry for entry in entries if entry.answers_to(name)]]
    else:
        candidates = [list(entries), *([entry for entry in entries if entry.answers_to(h)] for h in hints)]
    for found in candidates:
        if len({entry.identity for entry in found}) == 1:
            return found[0]
    listed = ", ".join(entry.names[0] if entry.names else entry.identity for entry in entries[:_NAMES_SHOWN])
    fault = "it holds several images" if name is None else f"{name!r} does not name exactly one of its images"
    raise ImageError(f"{fault}; choose with --image from: {listed}")
