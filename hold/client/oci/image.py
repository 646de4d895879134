"""An image that is ready to push."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hold.client import Blob
from hold.client.oci.manifest import Manifest


@dataclass(frozen=True)
class Image:
    manifests: Sequence[Manifest]  # each once, children before their index
    blobs: Mapping[str, Blob]  # configs and layers by digest, the referrers' too
    left_out: Sequence[str] = ()  # a sentence for each part of the source that is not pushed
    referrers: Sequence[Manifest] = ()  # with their own children, which come first
    referrer_tags: Mapping[str, str] = field(default_factory=dict)  # from tag to digest

    @property
    def root(self) -> Manifest:
        return self.manifests[-1]
