"""Whether a record in a user's PDS names this hold."""

from collections.abc import Iterable, Mapping
from typing import Any

from hold.base.did import WEB_PREFIX
from hold.settings.server import without_default_port


class HoldNames:
    """The DIDs and URLs by which a manifest record can name this hold."""

    def __init__(self, names: Iterable[str]) -> None:
        self.all = sorted(map(_comparable, names))

    def named_by(self, record: Mapping[str, Any]) -> bool:
        name = record.get("holdDid") or record.get("holdEndpoint")
        return isinstance(name, str) and _comparable(name) in self.all


def _comparable(name: str) -> str:
    """A did:web and the URL that it stands for compare equal."""
    name = without_default_port(name.strip().lower().replace("%3a", ":").rstrip("/"))
    for prefix in (WEB_PREFIX, "https://", "http://"):
        name = name.removeprefix(prefix)
    return name.removesuffix(":443")
