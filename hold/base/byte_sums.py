"""The sum that leads from the size of all images to what storage holds. The console and the command both show it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hold.base.quantities import Size


class Term(NamedTuple):
    sign: str
    name: str
    size: Size
    meaning: str


def terms_of(overview: Mapping[str, Any]) -> list[Term]:
    """From getOverview's answer. The rare terms are left out while they are zero."""

    def term(sign: str, name: str, field: str, meaning: str) -> Term:
        return Term(sign, name, overview.get(f"{field}Bytes", 0), meaning)

    referenced, used, unique = (overview[f"{field}Bytes"] for field in ("referenced", "used", "unique"))
    rare = (
        term("+", "Taken down", "takenDown", "kept in case a takedown is lifted"),
        term("-", "Missing", "missing", "layers that storage has lost: run hold check"),
    )
    return [
        term("", "All images", "referenced", "if no layer were shared"),
        Term("-", "Saved within users", referenced - used, "layers that one user's images share"),
        term("=", "Used", "used", "what users are charged for"),
        Term("-", "Saved between users", used - unique, "layers that several users have"),
        term("+", "Configs and manifests", "metadata", "stored without charge"),
        term("+", "Pending", "pending", "uploaded, and in no image yet"),
        term("+", "Trash", "trash", "removed images that can be restored"),
        term("+", "Waiting for GC", "waiting", "not needed, and deleted after the grace period"),
        *(each for each in rare if each.size),
        term("=", "Physical", "physical", "what storage holds"),
    ]
