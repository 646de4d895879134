"""Writing JSON that is too large to have in memory."""

from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from typing import Any

import orjson

CHUNK_BYTES = 64 * 1024


async def json_chunks(value: Any, *, indent: bool = False) -> AsyncGenerator[bytes, None]:
    """The bytes that orjson would give. `value`, or a value in its dicts, may be an async iterable in place of a list.

    Only the last chunk has fewer than CHUNK_BYTES.
    """
    chunk = bytearray()
    async for piece in _pieces(value, b"\n" if indent else b""):
        chunk += piece
        if len(chunk) >= CHUNK_BYTES:
            yield bytes(chunk)
            chunk.clear()
    if chunk:
        yield bytes(chunk)


async def _pieces(value: Any, margin: bytes) -> AsyncIterator[bytes]:
    """`margin` starts a new line at this depth. It is empty if the JSON is all on one line."""
    inner = margin and margin + b"  "
    if isinstance(value, AsyncIterable):
        before = b"["
        async for item in value:
            yield before + inner + _whole(item, inner)
            before = b","
        yield b"[]" if before == b"[" else margin + b"]"
    elif isinstance(value, dict) and value:
        before = b"{"
        for key, item in value.items():
            yield before + inner + orjson.dumps(key) + (b": " if margin else b":")
            async for piece in _pieces(item, inner):
                yield piece
            before = b","
        yield margin + b"}"
    else:
        yield _whole(value, margin)


def _whole(value: Any, margin: bytes) -> bytes:
    return (
        orjson.dumps(value, option=orjson.OPT_INDENT_2).replace(b"\n", margin)
        if margin
        else orjson.dumps(value)
    )
