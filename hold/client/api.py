"""HoldClient: the calls that an AppView makes to a hold, and those that an operator makes.

`user` and `owner` are DIDs and default to the caller. Optional arguments are keywords, so more can be added.
"""

import asyncio
import os
import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import aiohttp
from yarl import URL

from hold import __version__
from hold.base.digest import hex_of
from hold.client import download
from hold.client.blob import Blob, Progress, Verifier
from hold.client.errors import ClientError, TransportError, XrpcError
from hold.client.http import parse_url
from hold.client.results import (
    AccessToken,
    Caller,
    Deletion,
    EmptiedTrash,
    GcReport,
    GcRuns,
    Lifted,
    ManifestInfo,
    Member,
    NewAccessToken,
    Notified,
    PullStatus,
    Quota,
    QuotaCheck,
    RepositoryUsage,
    Restored,
    Result,
    Takedown,
    TakenDown,
    Tier,
    Trash,
)
from hold.client.retry import Retry
from hold.client.tokens import FixedToken, TokenSource
from hold.client.upload import MIN_PART_SIZE, PART_SIZE, PARTS_AT_ONCE, Upload
from hold.client.xrpc import PATIENCE, Xrpc

_MAX_CHECKED_LAYERS = 2000
_DESCRIPTOR_FIELDS = ("mediaType", "digest", "size", "urls", "platform")
_DEFAULT_RETRY = Retry()


class _Released(Result):
    released: int


class _Confirmed(Result):
    manifests: int


class HoldClient:
    """Use as `async with HoldClient(url, tokens) as client`. One client serves many tasks at once.

    `did` is the hold's DID. Without it, the client asks the hold. If you pass a `session`, you must close it.
    """

    def __init__(
        self,
        url: str,
        tokens: TokenSource | None = None,
        *,
        did: str | None = None,
        pull_pass: str | None = None,
        on_notice: Callable[[str], None] | None = None,
        retry: Retry = _DEFAULT_RETRY,
        session: aiohttp.ClientSession | None = None,
    ) -> None:
        self.url = url.strip().rstrip("/")
        self._base = URL(str(parse_url(self.url)))
        if self._base.user or self._base.password or self._base.query_string or self._base.fragment:
            raise ValueError("the URL must have no user, password, query or fragment")
        self._tokens = tokens
        self._did = did
        self._pull_headers = download.pass_headers(pull_pass)
        self._on_notice = on_notice
        self._retry = retry
        self._lent_session = session
        self._opened: Xrpc | None = None

    async def __aenter__(self) -> Self:
        if self._opened is not None:
            raise RuntimeError("the client is already open")
        session = self._lent_session or aiohttp.ClientSession(
            headers={"User-Agent": f"atcr-hold/{__version__}"}, cookie_jar=aiohttp.DummyCookieJar()
        )
        self._opened = Xrpc(session, self._base, self._tokens, self._did, self._retry)
        self._part_slots = asyncio.Semaphore(PARTS_AT_ONCE)
        return self

    async def __aexit__(self, *_: object) -> None:
        session, self._opened = self._xrpc.session, None
        if session is not self._lent_session:
            await session.close()

    @property
    def _xrpc(self) -> Xrpc:
        if self._opened is None:
            raise RuntimeError("use the client inside `async with`")
        return self._opened

    # Any method

    async def hold_did(self) -> str:
        return await self._xrpc.did()

    async def caller_did(self) -> str | None:
        """The user whom this client's tokens stand for, or None if it has none."""
        return await self._xrpc.caller()

    @property
    def uses_access_token(self) -> bool:
        return isinstance(self._tokens, FixedToken) and self._tokens.is_access_token

    async def get_caller(self) -> Caller:
        """The caller's images are named `registry/name/repository`."""
        return Caller.parse(await self.query("getCaller"))

    async def query(self, method: str, params: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """GET a method. A name without dots is one of io.atcr.hold, and values of None are left out."""
        return await self._xrpc.call(method, params=params)

    async def procedure(
        self, method: str, body: Mapping[str, Any] | None = None, *, patience: float | None = PATIENCE
    ) -> dict[str, Any]:
        """POST a method. `patience` is how many seconds the hold may stay silent."""
        return await self._xrpc.call(method, body=body or {}, patience=patience)

    async def paginate(
        self, method: str, field: str, params: Mapping[str, Any] | None = None
    ) -> AsyncIterator[Any]:
        """The items of the list `field`, over all pages of a query that has a cursor."""
        params = dict(params or {})
        while True:
            page = await self.query(method, params)
            for item in _list_in(page, field):
                yield item
            if not page.get("cursor"):
                return
            if page["cursor"] == params.get("cursor"):
                raise TransportError(f"{method} gave the same cursor twice")
            params["cursor"] = page["cursor"]

    # Blobs

    async def blob_size(self, digest: str, *, owner: str | None = None) -> int | None:
        """The stored size, or None if the hold lacks the blob."""
        try:
            return await download.size_at(self._xrpc, await self._locate("HEAD", digest, owner, None))
        except XrpcError as error:
            if error.status == 404:
                return None
            raise

    async def upload_blob(
        self, blob: Blob, *, progress: Progress | None = None, part_size: int = PART_SIZE
    ) -> bool:
        """Upload a blob unless the hold has it. Returns whether it was sent."""
        if part_size < MIN_PART_SIZE:
            raise ValueError(f"a part has at least {MIN_PART_SIZE} bytes")
        if await self.blob_size(blob.digest) == blob.size:
            return False
        await Upload(self._xrpc, self._part_slots, blob, part_size, progress).run()
        return True

    async def stream_blob(
        self,
        digest: str,
        *,
        owner: str | None = None,
        repository: str | None = None,
        max_size: int | None = None,
        progress: Progress | None = None,
    ) -> AsyncGenerator[bytes, None]:
        """Trust the chunks only once the iteration has ended without DigestMismatch."""
        url = await self._locate("GET", digest, owner, repository)
        async with aclosing(download.stream(self._xrpc, url, Verifier(digest, max_size), progress)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def read_blob(
        self,
        digest: str,
        *,
        owner: str | None = None,
        repository: str | None = None,
        max_size: int | None = None,
    ) -> bytes:
        chunks = self.stream_blob(digest, owner=owner, repository=repository, max_size=max_size)
        return b"".join([chunk async for chunk in chunks])

    async def download_blob(
        self,
        digest: str,
        path: str | os.PathLike[str],
        *,
        owner: str | None = None,
        repository: str | None = None,
        max_size: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        """The file at `path` appears, or is replaced, only once it is whole and verified."""
        draft = Path(path).with_name(f".{secrets.token_hex(8)}.part")
        chunks = self.stream_blob(
            digest, owner=owner, repository=repository, max_size=max_size, progress=progress
        )
        try:
            with draft.open("xb") as file:
                async with aclosing(chunks):
                    async for chunk in chunks:
                        await asyncio.to_thread(file.write, chunk)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    async def _locate(self, verb: str, digest: str, owner: str | None, repository: str | None) -> URL:
        did = owner or await self.caller_did() or await self.hold_did()
        params = {"did": did, "cid": digest, "method": verb, "repository": repository}
        return await download.locate(self._xrpc, params, self._pull_headers, self._on_notice)

    # Manifests

    async def notify_push(
        self,
        repository: str,
        digest: str,
        manifest: Mapping[str, Any],
        *,
        tag: str | None = None,
        direct: bool = False,
        partner: str | None = None,
    ) -> Notified:
        """Record a manifest or index, given as parsed JSON, after its blobs.

        Set `direct` unless the caller's PDS has a record of it, or reconciliation will remove it.
        """
        body = {"operation": "push", "repository": repository, "userDid": await self._user(None)}
        more = {"manifestDigest": digest, "manifest": _summary(manifest), "tag": tag, "partner": partner}
        return Notified.parse(
            await self.procedure("notifyManifest", body | more | {"direct": direct or None})
        )

    async def notify_pull(
        self, repository: str, *, owner: str | None = None, digest: str | None = None
    ) -> Notified:
        body = {"repository": repository, "userDid": await self._user(owner), "manifestDigest": digest}
        return Notified.parse(await self.procedure("notifyManifest", body | {"operation": "pull"}))

    async def get_manifest(
        self, repository: str, reference: str, *, owner: str | None = None
    ) -> ManifestInfo:
        """Look up a manifest by digest or tag."""
        params = {"userDid": await self._user(owner), "repository": repository, "reference": reference}
        return ManifestInfo.parse(await self.query("getManifest", params))

    async def list_manifests(
        self, repository: str, *, owner: str | None = None
    ) -> AsyncIterator[ManifestInfo]:
        params = {"userDid": owner, "repository": repository}
        async for item in self.paginate("listManifests", "manifests", params):
            yield ManifestInfo.parse(item)

    async def delete_manifest(
        self,
        digest: str,
        *,
        repository: str | None = None,
        owner: str | None = None,
        children: bool = False,
        referrers: bool = False,
    ) -> Deletion:
        """Remove a manifest from one repository, or from all.

        With `children`, an index's children go too. With `referrers`, so do signatures and the like.
        """
        body = {"manifest": await self._uri(digest, owner), "repository": repository, "children": children}
        return Deletion.parse(
            await self.procedure("deleteLayerRecords", body | {"referrers": referrers or None})
        )

    # The trash and takedowns

    async def list_trash(
        self, *, user: str | None = None, everyone: bool = False, include_deleted: bool = False
    ) -> Trash:
        """Oldest first. `include_deleted` adds what was deleted by name and has not been collected yet."""
        params = {"userDid": user, "all": everyone or None, "includeDeleted": include_deleted or None}
        first = await self.query("listTrash", params)
        manifests = _list_in(first, "manifests")
        if cursor := first.pop("cursor", None):
            manifests += [
                item async for item in self.paginate("listTrash", "manifests", params | {"cursor": cursor})
            ]
        return Trash.parse(first)

    async def restore_manifest(
        self, digest: str, *, repository: str | None = None, owner: str | None = None
    ) -> Restored:
        """Bring a manifest and its children back: to one repository, or to all that it was removed from."""
        body = {"manifest": await self._uri(digest, owner), "repository": repository}
        return Restored.parse(await self.procedure("restoreManifest", body))

    async def empty_trash(self, *, user: str | None = None) -> EmptiedTrash:
        """Also gives up what was deleted by name. It cannot be undone."""
        return EmptiedTrash.parse(await self.procedure("emptyTrash", {"userDid": user}, patience=None))

    async def confirm_deletions(self, *, user: str | None = None) -> int:
        """Move the manifests whose absence from the PDS is suspect to the trash. Returns how many."""
        return _Confirmed.parse(
            await self.procedure("confirmDeletions", {"userDid": user}, patience=None)
        ).manifests

    async def take_down(
        self, user: str, digest: str | None = None, *, reason: str | None = None
    ) -> TakenDown:
        """One of the user's manifests or, with no digest, their whole account."""
        return TakenDown.parse(await self._about_takedown("takeDown", user, digest, reason))

    async def lift_takedown(
        self, user: str, digest: str | None = None, *, reason: str | None = None
    ) -> Lifted:
        return Lifted.parse(await self._about_takedown("liftTakedown", user, digest, reason))

    async def list_takedowns(self) -> AsyncIterator[Takedown]:
        async for item in self.paginate("listTakedowns", "takedowns"):
            yield Takedown.parse(item)

    async def _about_takedown(self, method: str, user: str, digest: str | None, reason: str | None) -> Any:
        target = {"userDid": user} if digest is None else {"manifest": await self._uri(digest, user)}
        return await self.procedure(method, {**target, "reason": reason}, patience=None)

    # Quota

    async def get_quota(self, *, user: str | None = None) -> Quota:
        return Quota.parse(await self.query("getQuota", {"userDid": await self._user(user)}))

    async def check_quota(
        self,
        layers: Mapping[str, int] | None = None,
        *,
        additional: int = 0,
        user: str | None = None,
        repository: str | None = None,
        manifests: Sequence[str] = (),
        enforce: bool = False,
    ) -> QuotaCheck:
        """Whether these layers (digest to size), `additional` new bytes and manifests (digests) would be admitted.

        With `enforce`, the caller is about to push them. They are then refused as that push would be, with XrpcError.
        """
        user = await self._user(user)
        rest = [{"digest": digest, "size": size} for digest, size in (layers or {}).items()]
        push = {"repository": repository, "manifests": list(manifests) or None, "enforce": enforce or None}
        while True:
            batch, rest = rest[:_MAX_CHECKED_LAYERS], rest[_MAX_CHECKED_LAYERS:]
            body = {"userDid": user, "layers": batch, "additional": additional, **({} if rest else push)}
            check = QuotaCheck.parse(await self.procedure("checkQuota", body))
            if not rest:
                return check
            additional = check.impact

    async def list_repositories(self, *, user: str | None = None) -> AsyncIterator[RepositoryUsage]:
        async for item in self.paginate("getQuotaBreakdown", "repositories", {"userDid": user}):
            yield RepositoryUsage.parse(item)

    async def get_pull_status(self, *, user: str | None = None) -> PullStatus:
        """The pull counter of `user`. By default, that of this client's pull pass, else its DID, else its address."""
        params = {"userDid": user}
        return PullStatus.parse(
            await self._xrpc.call("getPullStatus", params=params, headers=self._pull_headers)
        )

    async def list_tiers(self) -> list[Tier]:
        return [Tier.parse(item) for item in _list_in(await self.query("listTiers"), "tiers")]

    async def release_pending(self, *, user: str | None = None) -> int:
        """Give up uploads that no manifest references. Returns their bytes."""
        return _Released.parse(await self.procedure("releasePending", {"userDid": user})).released

    # Crew

    async def request_crew(self) -> bool:
        """Make sure that the caller is a member. Returns whether it was enrolled just now."""
        return (await self.procedure("requestCrew")).get("status") == "created"

    async def list_crew(self, *, search: str | None = None) -> AsyncIterator[Member]:
        async for item in self.paginate("listCrew", "crew", {"search": search}):
            yield Member.parse(item)

    async def put_crew(
        self,
        member: str,
        *,
        role: str | None = None,
        permissions: Sequence[str] | None = None,
        tier: str | None = None,
        name: str | None = None,
    ) -> Member:
        """Add or change a member. None leaves a field as it is; an empty `tier` or `name` removes it."""
        body = {"member": member, "role": role, "permissions": permissions, "tier": tier, "name": name}
        return Member.parse((await self.procedure("putCrew", body)).get("crew"))

    async def remove_crew(self, member: str) -> bool:
        """Returns whether that DID was a member."""
        return bool((await self.procedure("removeCrew", {"member": member})).get("removed"))

    async def free_name(self, name: str) -> bool:
        """Let another DID have a handle or a member's name. Returns whether it was bound."""
        return bool((await self.procedure("freeName", {"name": name})).get("freed"))

    # Access tokens

    async def create_access_token(
        self,
        name: str,
        access: str,
        *,
        repositories: Sequence[str] | None = None,
        expires_at: datetime | str | None = None,
    ) -> NewAccessToken:
        """`access` is read, write or delete. `repositories` has globs of full names, such as ci/*."""
        expiry = expires_at.astimezone(UTC).isoformat() if isinstance(expires_at, datetime) else expires_at
        body = {"name": name, "access": access, "repositories": repositories, "expiresAt": expiry}
        return NewAccessToken.parse(await self.procedure("createAccessToken", body))

    async def list_access_tokens(self, *, user: str | None = None) -> list[AccessToken]:
        answer = await self.query("listAccessTokens", {"userDid": user})
        return [AccessToken.parse(item) for item in _list_in(answer, "tokens")]

    async def revoke_access_token(self, token_id: str) -> bool:
        """Returns whether there was such a token."""
        return bool((await self.procedure("revokeAccessToken", {"id": token_id})).get("revoked"))

    # Garbage collection

    async def run_gc(
        self, *, dry_run: bool = False, grace_seconds: int | None = None, reconcile: bool = True
    ) -> GcReport:
        """Waits for the run to end, however long it takes. Look at the report's `status`."""
        body = {"dryRun": dry_run, "graceSeconds": grace_seconds, "reconcile": reconcile}
        return GcReport.parse(await self.procedure("runGc", body, patience=None))

    async def list_gc_runs(self, *, limit: int | None = None) -> GcRuns:
        return GcRuns.parse(await self.query("listGcRuns", {"limit": limit}))

    async def _uri(self, digest: str, owner: str | None) -> str:
        return f"at://{await self._user(owner)}/io.atcr.manifest/{hex_of(digest)}"

    async def _user(self, named: str | None) -> str:
        user = named or await self.caller_did()
        if user is None:
            raise ClientError("not signed in: this needs a key or token, or the DID of a user")
        return user


def _list_in(reply: Mapping[str, Any], field: str) -> list[Any]:
    items = reply.get(field)
    if not isinstance(items, list):
        raise TransportError(f"the hold sent a reply with no list {field!r}")
    return items


def _summary(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Only the fields that the hold reads. With annotations and inline data, the request could be too large."""

    def brief(descriptor: Mapping[str, Any]) -> dict[str, Any]:
        return {name: descriptor[name] for name in _DESCRIPTOR_FIELDS if descriptor.get(name) is not None}

    summary: dict[str, Any] = {
        name: [brief(item) for item in manifest[name]]
        for name in ("layers", "manifests")
        if manifest.get(name)
    }
    summary |= {name: brief(manifest[name]) for name in ("config", "subject") if manifest.get(name)}
    if manifest.get("mediaType"):
        summary["mediaType"] = manifest["mediaType"]
    return summary
