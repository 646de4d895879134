"""The syntax of image names and tags, as the OCI Distribution Specification has it."""

import re

from hold.base.did import PLC_PREFIX, Did, is_did
from hold.base.digest import Digest, algorithm_of, hex_of
from hold.base.errors import BadRequest

OPERATOR_NAME = "captain"
"""The first segment of the names of the operator key's images."""
LONGEST_NAME = 255
LONGEST_MEMBER_NAME = 64
REFERRER_TAG_LENGTH = len("sha256-") + 64
"""Without a suffix such as `.sig`."""

_DID_PREFIX = "did-"
_PLC_PREFIX = "did-plc-"
_SEGMENT = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
_PATH = re.compile(rf"{_SEGMENT}(?:/{_SEGMENT})*")
_TAG = re.compile(r"[a-zA-Z0-9_][a-zA-Z0-9._-]{0,127}")
_REFERRER_TAG = re.compile(r"sha(?:256|512)-[0-9a-f]{64}.*")


def is_path(text: str) -> bool:
    """Whether the text may be a repository, or a whole name without its host."""
    return len(text) <= LONGEST_NAME and _PATH.fullmatch(text) is not None


def is_tag(text: str) -> bool:
    return _TAG.fullmatch(text) is not None


def split_name(name: str) -> tuple[str, str]:
    """The segment that names the owner, and the repository."""
    if not is_path(name):
        raise BadRequest(
            "InvalidName",
            f"{name[:80]!r} is not an image name: up to {LONGEST_NAME} lower-case letters and digits, "
            "with . _ - or / between them",
        )
    owner, _, repository = name.partition("/")
    return (owner, repository) if repository else (OPERATOR_NAME, owner)


def check_member_name(name: str) -> str:
    if len(name) > LONGEST_MEMBER_NAME or not is_path(name) or "." in name or "/" in name:
        raise BadRequest(
            "InvalidName",
            f"{name[:80]!r} is not a member's name: up to {LONGEST_MEMBER_NAME} lower-case letters and digits, "
            "with _ or - between them",
        )
    if name == OPERATOR_NAME or name.startswith(_DID_PREFIX):
        raise BadRequest(
            "InvalidName", f"a member's name cannot be {OPERATOR_NAME!r} or start with {_DID_PREFIX!r}"
        )
    return name


def plc_name(did: Did) -> str | None:
    name = _PLC_PREFIX + did.removeprefix(PLC_PREFIX)
    return name if plc_named(name) == did else None


def plc_named(name: str) -> Did | None:
    did = PLC_PREFIX + name.removeprefix(_PLC_PREFIX)
    return did if name.startswith(_PLC_PREFIX) and "." not in name and is_path(name) and is_did(did) else None


def referrer_tag(digest: Digest) -> str:
    """A manifest whose tag starts with this refers to that digest. Cosign and older registries rely on such tags."""
    return f"{algorithm_of(digest)}-{hex_of(digest)[:64]}"


def is_referrer_tag(tag: str) -> bool:
    return _REFERRER_TAG.fullmatch(tag) is not None
