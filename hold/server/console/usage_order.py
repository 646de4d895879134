"""Paging through users with the largest usage first. Users with the same usage are in the order of their DIDs."""

import re

from hold.base.errors import BadRequest
from hold.base.quantities import Size
from hold.base.units import MAX_SIZE

_CURSOR = re.compile(r"([0-9]{1,16}) (.*)")


def cursor_at(used: Size, did: str) -> str:
    return f"{used} {did}"


def read_cursor(cursor: str) -> tuple[Size, str]:
    """The usage and the DID of the last user shown. With no cursor, a place before every user."""
    found = _CURSOR.fullmatch(cursor or f"{MAX_SIZE} ")
    if found is None:
        raise BadRequest("InvalidRequest", "the cursor is not one that this list gave")
    return Size(int(found[1])), found[2]
