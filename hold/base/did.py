"""DIDs, which name users and holds. A `Did` is a plain `str` at run time, whose syntax has been checked."""

import re
from typing import NewType, TypeGuard

from hold.base.errors import BadRequest

Did = NewType("Did", str)

KEY_PREFIX = "did:key:"
PLC_PREFIX = "did:plc:"
WEB_PREFIX = "did:web:"

_DID = re.compile(r"did:[a-z]+:[a-zA-Z0-9._:%-]*[a-zA-Z0-9._-]")


def is_did(text: str) -> TypeGuard[Did]:
    return len(text) <= 2048 and _DID.fullmatch(text) is not None


def parse_did(text: str) -> Did:
    if not is_did(text):
        raise BadRequest("InvalidUserDid", f"{text[:100]!r} is not a DID")
    return text


def is_key_identity(did: Did) -> bool:
    """Whether the DID is only a public key. Anyone can make one, and it has no PDS."""
    return did.startswith(KEY_PREFIX)
