"""CAR version 1 files: a header that names the root, then blocks, each after its length and its CID."""

from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import BinaryIO

from hold.protocol.repo.cbor import decode_plain, encode_plain
from hold.protocol.repo.cid import CID_LENGTH, CID_PREFIX, format_cid, is_binary_cid
from hold.protocol.repo.errors import RepoError

MAX_BLOCK_BYTES = 2 * 1024 * 1024

_RAW_CID_PREFIX = b"\x01\x55\x12\x20"
_MAX_LENGTH_BITS = 63


def car_header(root: bytes) -> bytes:
    header = encode_plain({"roots": [root], "version": 1})
    return _varint(len(header)) + header


def car_block(cid: bytes, block: bytes) -> bytes:
    return _varint(len(cid) + len(block)) + cid + block


def write_car(root: bytes, blocks: Iterable[tuple[bytes, bytes]]) -> bytes:
    parts = [car_header(root)]
    for cid, block in blocks:
        parts += (_varint(len(cid) + len(block)), cid, block)
    return b"".join(parts)


def read_car(stream: BinaryIO) -> tuple[bytes, Iterator[tuple[bytes, bytes]]]:
    """The first root, and the blocks as they are read. Each is checked against its CID."""
    section = _read_section(stream)
    if section is None:
        raise RepoError("the CAR file is empty")
    try:
        header = decode_plain(section)
    except RepoError:
        raise RepoError("this is not a CAR file: its header is not DAG-CBOR") from None
    if not isinstance(header, dict) or type(header.get("version")) is not int or header["version"] != 1:
        raise RepoError("this is not a CAR file of version 1")
    roots = header.get("roots")
    if not isinstance(roots, list) or not roots or not is_binary_cid(roots[0]):
        raise RepoError("the CAR file names no root")
    return roots[0], _read_blocks(stream)


def _read_blocks(stream: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    while (section := _read_section(stream)) is not None:
        cid, block = section[:CID_LENGTH], section[CID_LENGTH:]
        if len(cid) != CID_LENGTH or not cid.startswith((CID_PREFIX, _RAW_CID_PREFIX)):
            raise RepoError("a block in the CAR file has no SHA-256 CID for DAG-CBOR or raw data")
        if not cid.endswith(sha256(block).digest()):
            raise RepoError(f"block {format_cid(cid)} does not hash to its CID")
        yield cid, block


def _read_section(stream: BinaryIO) -> bytes | None:
    length = _read_length(stream)
    if length is None:
        return None
    if length > CID_LENGTH + MAX_BLOCK_BYTES:
        raise RepoError(f"the CAR file claims a block of {length} bytes; the limit is {MAX_BLOCK_BYTES}")
    parts = []
    while length:  # A pipe may give less than was asked for.
        part = stream.read(length)
        if not part:
            raise RepoError("the CAR file is cut short inside a block")
        parts.append(part)
        length -= len(part)
    return b"".join(parts)


def _read_length(stream: BinaryIO) -> int | None:
    length = 0
    for shift in range(0, _MAX_LENGTH_BITS, 7):
        byte = stream.read(1)
        if not byte:
            if shift:
                raise RepoError("the CAR file is cut short inside a block's length")
            return None
        length |= (byte[0] & 0x7F) << shift
        if byte[0] < 0x80:
            return length
    raise RepoError("a block's length in the CAR file does not end")


def _varint(number: int) -> bytes:
    if 0x80 <= number < 0x4000:  # Nearly every block.
        return bytes((number & 0x7F | 0x80, number >> 7))
    if number < 0x80:
        return bytes((number,))
    return bytes((number & 0x7F | 0x80,)) + _varint(number >> 7)
