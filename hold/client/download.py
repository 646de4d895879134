"""Reading a blob through its signed URL: verified, streamed, and resumed after a lost connection."""

from collections.abc import AsyncGenerator, Callable, Mapping

from yarl import URL

from hold.client.blob import CHUNK_SIZE, Progress, Verifier
from hold.client.errors import ClientError, TransportError, XrpcError
from hold.client.http import exchange, parse_url
from hold.client.retry import retrying, wait_or_raise
from hold.client.xrpc import PATIENCE, Xrpc

# A gzip layer must arrive as it is stored, whatever a CDN says about its encoding.
_AS_STORED = {"Accept-Encoding": "identity"}


def pass_headers(pull_pass: str | None) -> dict[str, str]:
    token = (pull_pass or "").strip()
    if not (token.isascii() and token.isprintable()):
        raise ClientError("the pull pass holds characters that no pass has")
    return {"X-Pull-Pass": token} if token else {}


async def locate(
    xrpc: Xrpc,
    params: Mapping[str, str | None],
    headers: Mapping[str, str],
    on_notice: Callable[[str], None] | None,
) -> URL:
    reply = await xrpc.call("com.atproto.sync.getBlob", params=params, headers=headers)
    if on_notice:
        for notice in filter(None, [reply.get("reminder"), *(reply.get("warnings") or ())]):
            on_notice(str(notice))
    try:
        return parse_url(str(reply.get("url")))
    except ValueError:
        raise TransportError("the hold sent a download URL that is not HTTP") from None


async def size_at(xrpc: Xrpc, url: URL) -> int:
    async def attempt() -> int:
        async with exchange(xrpc.session, "HEAD", url, patience=PATIENCE, headers=_AS_STORED) as response:
            if response.content_length is None:
                raise TransportError(f"{url.origin()} gave no Content-Length for a blob")
            return response.content_length

    return await retrying(xrpc.retry, attempt, repeatable=True)


async def stream(
    xrpc: Xrpc, url: URL, verifier: Verifier, progress: Progress | None
) -> AsyncGenerator[bytes, None]:
    """A broken download resumes from the same URL, because the hold counts each new URL as another download."""
    failures = 0
    while True:
        headers = _AS_STORED | ({"Range": f"bytes={verifier.size}-"} if verifier.size else {})
        try:
            async with exchange(
                xrpc.session, "GET", url, patience=PATIENCE, headers=headers, auto_decompress=False
            ) as response:
                if verifier.size and response.status != 206:
                    raise XrpcError(response.status, "RangeIgnored", f"{url.origin()} cannot resume a blob")
                async for chunk in response.content.iter_chunked(CHUNK_SIZE):
                    verifier.add(chunk)
                    if progress:
                        progress(verifier.size)
                    yield chunk
        except ClientError as error:
            failures += 1
            await wait_or_raise(xrpc.retry, error, failures, repeatable=True)
        else:
            verifier.finish()
            return
