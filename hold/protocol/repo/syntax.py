"""ATProto's identifier syntax. Each check takes the whole string: nothing is stripped or normalised."""

import re
from base64 import b32encode
from datetime import datetime
from hashlib import sha256

from hold.base.did import is_did
from hold.protocol.repo.errors import RepoError

_LABEL_TAIL = r"(?:[a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?"
_LABEL = rf"[a-zA-Z0-9]{_LABEL_TAIL}"
_TOP_LABEL = rf"[a-zA-Z]{_LABEL_TAIL}"

_HANDLE = re.compile(rf"(?:{_LABEL}\.)+{_TOP_LABEL}")
_NSID = re.compile(rf"{_TOP_LABEL}(?:\.{_LABEL})+\.[a-zA-Z][a-zA-Z0-9]{{0,62}}")
_RECORD_KEY = re.compile(r"[a-zA-Z0-9_~.:-]{1,512}")
_TID = re.compile(r"[2-7a-j][2-7a-z]{12}")
_CID = re.compile(r"(?!Qm)[a-zA-Z0-9+=]{8,256}")
_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:[^\s\x00-\x1f\x7f]+")
_DATETIME = re.compile(
    r"\d{4}-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d+)?(?:Z|(?!-00:00)[+-]\d\d:[0-5]\d)", re.ASCII
)
_LANGUAGE = re.compile(r"(?:[a-z]{2,3}|[ixX](?=-))(?:-[a-zA-Z0-9]{1,8})*")

_TID_ALPHABET = "234567abcdefghijklmnopqrstuvwxyz"
_TID_PAIRS = tuple(high + low for high in _TID_ALPHABET for low in _TID_ALPHABET)
_TID_TO_DIGITS = str.maketrans(_TID_ALPHABET, "0123456789abcdefghijklmnopqrstuv")


def is_handle(text: str) -> bool:
    return len(text) <= 253 and _HANDLE.fullmatch(text) is not None


def is_at_identifier(text: str) -> bool:
    return is_did(text) or is_handle(text)


def is_nsid(text: str) -> bool:
    return len(text) <= 317 and _NSID.fullmatch(text) is not None


def is_record_key(text: str) -> bool:
    return _RECORD_KEY.fullmatch(text) is not None and text not in (".", "..")


def is_tid(text: str) -> bool:
    return _TID.fullmatch(text) is not None


def is_cid(text: str) -> bool:
    """Whether the text looks like a CID, which is all that the Lexicon format asks. `parse_cid` decodes one."""
    return _CID.fullmatch(text) is not None


def is_uri(text: str) -> bool:
    return len(text) <= 8192 and _URI.fullmatch(text) is not None


def is_at_uri(text: str) -> bool:
    """The form that Lexicons use: an authority, then optionally a collection and a record key."""
    if not text.startswith("at://"):
        return False
    parts = text[5:].split("/", 2)
    return (
        is_at_identifier(parts[0])
        and (len(parts) < 2 or is_nsid(parts[1]))
        and (len(parts) < 3 or is_record_key(parts[2]))
    )


def is_datetime(text: str) -> bool:
    """Whether the text is valid in both RFC 3339 and ISO 8601, and names a real instant from year zero on."""
    if len(text) > 64 or _DATETIME.fullmatch(text) is None:
        return False
    year_zero = text.startswith("0000")
    try:
        # Python has no year zero; 2000 has the same calendar.
        moment = datetime.fromisoformat("2" + text[1:] if year_zero else text)
    except ValueError:
        return False
    return not year_zero or moment >= datetime.fromisoformat("2000-01-01T00:00:00Z")


def is_language(text: str) -> bool:
    """A BCP 47 tag in which no variant and no extension comes twice."""
    if len(text) > 128 or _LANGUAGE.fullmatch(text) is None:
        return False
    seen = set()
    in_extension = False
    for subtag in text.lower().split("-"):
        if subtag == "x":
            break
        in_extension = in_extension or len(subtag) == 1
        is_variant = not in_extension and (len(subtag) > 4 or (len(subtag) == 4 and subtag[0].isdigit()))
        if is_variant or len(subtag) == 1:
            if subtag in seen:
                return False
            seen.add(subtag)
    return True


def make_tid(microseconds: int, clock_id: int = 0) -> str:
    """The TID of an instant. TIDs sort as their instants do. Only the last ten bits of `clock_id` are used."""
    if not 0 <= microseconds < 1 << 53:
        raise RepoError(f"a TID cannot hold {microseconds} microseconds")
    pairs = _TID_PAIRS
    return (
        f"{_TID_ALPHABET[microseconds >> 50]}{pairs[microseconds >> 40 & 1023]}"
        f"{pairs[microseconds >> 30 & 1023]}{pairs[microseconds >> 20 & 1023]}"
        f"{pairs[microseconds >> 10 & 1023]}{pairs[microseconds & 1023]}{pairs[clock_id & 1023]}"
    )


def tid_microseconds(tid: str) -> int:
    return _tid_number(tid) >> 10


def tid_clock_id(tid: str) -> int:
    return _tid_number(tid) & 1023


def _tid_number(tid: str) -> int:
    if not is_tid(tid):
        raise RepoError(f"{tid[:40]!r} is not a TID")
    return int(tid.translate(_TID_TO_DIGITS), 32)


def hashed_key(text: str) -> str:
    """A record key derived from text: the first 16 bytes of its SHA-256, in lower-case base32."""
    return b32encode(sha256(text.encode()).digest()[:16]).decode().rstrip("=").lower()
