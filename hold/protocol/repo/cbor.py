"""DAG-CBOR, and its mapping to ATProto's JSON.

libipld encodes any bytes that parse as a CID as a link, and decodes both links and byte strings to `bytes`. So the
`plain` functions are only for values without arbitrary bytes. `to_json` and `from_json` keep links and bytes apart.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterator
from typing import Any

import libipld

from hold.protocol.repo.cid import format_cid, parse_cid
from hold.protocol.repo.errors import RepoError

MAX_INTEGER = 2**53 - 1
MAX_DEPTH = 128

_BYTES, _TEXT, _ARRAY, _MAP, _TAG = 2, 3, 4, 5, 6


def encode_plain(value: Any) -> bytes:
    try:
        return libipld.encode_dag_cbor(value)
    except (ValueError, RecursionError) as error:
        raise RepoError(f"the value has no DAG-CBOR form: {error}") from None


def decode_plain(block: bytes) -> Any:
    try:
        return libipld.decode_dag_cbor(block)
    except (ValueError, RecursionError) as error:
        raise RepoError(f"the block is not DAG-CBOR: {error}") from None


def encode_bytes(data: bytes) -> bytes:
    """Encode as a byte string even if the bytes parse as a CID, which libipld would encode as a link."""
    return _head(_BYTES, len(data)) + data


def to_json(block: bytes) -> Any:
    return _to_json(decode_plain(block), _link_flags(block), 0)


def from_json(value: Any) -> bytes:
    """Encode a record given as ATProto JSON, refusing whatever the data model does not allow."""
    if not isinstance(value, dict) or "$link" in value or "$bytes" in value:
        raise RepoError("a record must be an object")
    return _from_json(value, 0)


def parse_link(value: Any) -> bytes:
    """The CID in `{"$link": ...}`."""
    return parse_cid(_sole_text(value, "$link"))


def parse_bytes(value: Any) -> bytes:
    """The bytes in `{"$bytes": ...}`. Padding is optional."""
    text = _sole_text(value, "$bytes").rstrip("=")
    try:
        return b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        raise RepoError("$bytes is not base64") from None


def check_blob(value: Any) -> None:
    if not isinstance(value, dict) or value.get("$type") != "blob":
        raise RepoError("a blob must be an object whose $type is 'blob'")
    if type(value.get("size")) is not int or not 0 <= value["size"] <= MAX_INTEGER:
        raise RepoError("a blob's size must be a whole number of bytes")
    if not isinstance(value.get("mimeType"), str):
        raise RepoError("a blob's mimeType must be a string")
    parse_link(value.get("ref"))


def _sole_text(value: Any, name: str) -> str:
    text = value.get(name) if isinstance(value, dict) and len(value) == 1 else None
    if not isinstance(text, str):
        raise RepoError(f"expected an object whose only field is the string {name}")
    return text


def _head(major: int, length: int) -> bytes:
    """The bytes that start a CBOR item: its length as an unsigned integer, with `major` in the top three bits."""
    number = libipld.encode_dag_cbor(length)
    return bytes([major << 5 | number[0]]) + number[1:]


def _link_flags(block: bytes) -> Iterator[bool]:
    """For each byte string of a well-formed block, in order: whether it is tagged as a link."""
    position, tagged = 0, False
    while position < len(block):
        major, argument = divmod(block[position], 32)
        position += 1
        if argument >= 24:
            width = 1 << (argument - 24)
            argument = int.from_bytes(block[position : position + width])
            position += width
        if major == _BYTES:
            yield tagged
        if major in (_BYTES, _TEXT):
            position += argument
        tagged = major == _TAG


def _check_depth(depth: int) -> None:
    if depth >= MAX_DEPTH:
        raise RepoError(f"the record is nested more than {MAX_DEPTH} deep")


def _to_json(value: Any, link_flags: Iterator[bool], depth: int) -> Any:
    kind = type(value)
    if kind is dict:
        _check_depth(depth)
        return {
            name: item if type(item) is str else _to_json(item, link_flags, depth + 1)
            for name, item in value.items()
        }
    if kind is list:
        _check_depth(depth)
        return [_to_json(item, link_flags, depth + 1) for item in value]
    if kind is bytes:
        if next(link_flags):
            return {"$link": format_cid(value)}
        return {"$bytes": b64encode(value).decode().rstrip("=")}
    if kind is float or (kind is int and not -(2**63) <= value < 2**63):
        raise RepoError(f"the number {value} is not a 64-bit integer")
    return value


def _from_json(value: Any, depth: int) -> bytes:
    if value is None or isinstance(value, str | bool):
        return encode_plain(value)
    if isinstance(value, int | float):
        if abs(value) > MAX_INTEGER or value % 1 != 0:
            raise RepoError("numbers must be integers within ±(2^53 - 1)")
        return encode_plain(int(value))
    _check_depth(depth)
    if isinstance(value, list):
        return _head(_ARRAY, len(value)) + b"".join([_from_json(item, depth + 1) for item in value])
    if isinstance(value, dict):
        return _from_object(value, depth)
    raise RepoError(f"a value of type {type(value).__name__} is not JSON")


def _from_object(value: dict[Any, Any], depth: int) -> bytes:
    if "$link" in value:
        return encode_plain(parse_link(value))
    if "$bytes" in value:
        return encode_bytes(parse_bytes(value))
    if "$type" in value and not (isinstance(value["$type"], str) and value["$type"]):
        raise RepoError("$type must be a string that is not empty")
    if value.get("$type") == "blob":
        check_blob(value)
    if not all(isinstance(name, str) for name in value):
        raise RepoError("field names must be strings")
    # An encoded name starts with its length, so this is DAG-CBOR's order: shorter names first.
    fields = sorted([encode_plain(name) + _from_json(item, depth + 1) for name, item in value.items()])
    return _head(_MAP, len(fields)) + b"".join(fields)
