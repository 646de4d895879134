"""Cutting one stream of bytes into several."""

from collections.abc import AsyncIterable, AsyncIterator


class Cutter:
    def __init__(self, chunks: AsyncIterable[bytes]) -> None:
        self._chunks = aiter(chunks)
        self._waiting = b""

    async def has_more(self) -> bool:
        while not self._waiting:
            if (chunk := await anext(self._chunks, None)) is None:
                return False
            self._waiting = chunk
        return True

    async def take(self, most: int) -> AsyncIterator[bytes]:
        while most and await self.has_more():
            chunk, self._waiting = self._waiting[:most], self._waiting[most:]
            most -= len(chunk)
            yield chunk
