"""Counting pulls, and refusing or delaying those past the limit.

A pull is a GET of an image's config through XRPC, or of its manifest through the registry API.
"""

import asyncio
import collections
import hmac
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

from hold.backends.db.base import Database, Sql
from hold.base.clock import DAY, SECOND, Clock, format_instant, start_of_day
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import BadRequest, RateLimited
from hold.base.quantities import NO_TIME, Duration, Size
from hold.base.units import MAX_SIZE, format_duration
from hold.policy.pulls import packs
from hold.policy.pulls.configs import Configs
from hold.policy.pulls.counters import Counter, Counters, CountersDown
from hold.policy.pulls.outages import CounterOutageReporter
from hold.policy.pulls.passes import Passes, require_pass
from hold.policy.pulls.status import Admission, PullStatus
from hold.policy.pulls.waiting import WaitingRoom
from hold.policy.quota.limit_reader import LimitReader
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.settings.pulls import PullSettings


@dataclass(frozen=True)
class Puller:
    """A pull is counted for the pass if there is one, else for the DID, else for the client's address."""

    did: Did | None = None
    client: str = ""
    pass_token: str | None = None


class PullLimiter:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        settings: PullSettings,
        *,
        limit_reader: LimitReader,
        configs: Configs,
        passes: Passes,
        counters: Counters,
        outages: CounterOutageReporter,
        salt: bytes,
    ) -> None:
        self.counters = counters
        self.waiting = WaitingRoom(settings, clock)
        self.outcomes: collections.Counter[str] = collections.Counter()
        self._db = db
        self._clock = clock
        self._settings = settings
        self._limit_reader = limit_reader
        self._configs = configs
        self._passes = passes
        self._outages = outages
        self._salt = salt
        self._window = DAY if settings.policy == "delay" else settings.window

    async def counts_as_pull(self, owner: Did, digest: Digest, size: Size) -> bool:
        return self._settings.policy != "off" and await self._configs.is_config(owner, digest, size)

    async def admit(self, puller: Puller, closing: asyncio.Event) -> Admission | None:
        """Waits out any delay, or raises RateLimited. Returns None if the pull is served without being counted."""
        key, limit = await self._allowance(puller)
        if limit is None:
            self.outcomes["served"] += 1
            return None
        try:
            admission = await self._count(puller, key, limit, closing)
        except CountersDown as fault:
            self.outcomes["uncounted"] += 1
            self._outages.report(fault)
            return None
        self.outcomes["delayed" if admission.waited else "served"] += 1
        return admission

    async def status(self, puller: Puller) -> PullStatus:
        key, limit = await self._allowance(puller)
        counter = None if limit is None else await self.counters.read(key, self._clock.now())
        extra = await packs.pulls_left(self._db, puller.did) if puller.did else 0
        return replace(self._status(limit, counter), extra=extra)

    async def reset(
        self,
        actor: Actor,
        *,
        did: Did | None = None,
        client: str | None = None,
        pass_id: str | None = None,
        everyone: bool = False,
    ) -> None:
        actor.require_captain()
        named = [name for name in (did, client, pass_id) if name]
        if len(named) + everyone != 1:
            raise BadRequest("InvalidRequest", "give one of userDid, address, passId and all")
        if pass_id:
            await require_pass(self._db, pass_id)
        await (self.counters.reset_all() if everyone else self.counters.reset(self._key(named[0])))
        # A client's address is left out, because the audit log is kept for longer than addresses may be.
        target = did or pass_id or ("an address" if client else "all")
        async with self._db.write() as tx:
            await audit(tx, self._clock.now(), actor.did, "pulls.reset", did, target=target)

    async def export_user(self, sql: Sql, user: Did) -> Any:
        exported: dict[str, Any] = {"extra": await packs.pulls_left(sql, user)}
        if counter := await self._counter_of(user):
            exported |= {"used": counter.used, "resetsAt": format_instant(counter.resets_at)}
        return exported

    async def erase_user(self, user: Did) -> Sequence[str]:
        kept = []
        if counter := await self._counter_of(user):
            kept.append(f"The count of your pulls, until {format_instant(counter.resets_at)}.")
        async with self._db.write() as tx:
            if not await packs.forget_if_used_up(tx, user):
                kept.append("The extra pulls that you bought.")
        return kept

    async def _allowance(self, puller: Puller) -> tuple[str, int | None]:
        """The counter's key, and its limit."""
        settings = self._settings
        if settings.policy == "off":
            return "", None
        name, limit = puller.client, settings.anonymous
        if puller.did:
            unlimited = (await self._limit_reader.entitlement(self._db, puller.did)).unlimited_pulls
            name, limit = puller.did, None if unlimited else settings.authenticated
        if puller.pass_token and limit is not None:
            held = await self._passes.verify(puller.pass_token)
            name, limit = held.id, max(limit, held.allowance)
        return self._key(name), limit

    def _key(self, name: str) -> str:
        # The key includes the policy and the window, so changing either setting starts all counts from zero.
        text = f"{self._settings.policy} {self._window} {name}"
        return hmac.digest(self._salt, text.encode(), "sha256")[:16].hex()

    async def _count(self, puller: Puller, key: str, limit: int, closing: asyncio.Event) -> Admission:
        taken, counter = await self._take(key, limit)
        if taken:
            return self._admission(limit, counter)
        if puller.did and await packs.spend_pull(self._db, puller.did):
            return self._admission(limit, counter)
        status = self._status(limit, counter)
        if self._settings.policy == "reject":
            raise self._refuse(status, _describe_limit(status, puller), counter.resets_at - self._clock.now())
        if not self.waiting.has_room(key):
            message = f"past {limit} pulls in a UTC day each one waits, and too many are waiting already"
            raise self._refuse(status, message, self._delay(counter.used + 1 - limit))
        with self.waiting.seat(key):
            _, counter = await self._take(key, MAX_SIZE)
            delay = self._delay(counter.used - limit)
            await self.waiting.wait(delay, closing)
        return replace(self._admission(limit, counter), waited=delay or None)

    async def _take(self, key: str, limit: int) -> tuple[bool, Counter]:
        now = self._clock.now()
        start = start_of_day(now // DAY) if self._settings.policy == "delay" else now
        return await self.counters.take(key, now, start + self._window, limit)

    def _delay(self, past_ceiling: int) -> Duration:
        settings = self._settings
        if past_ceiling <= 0:  # the counter was reset, at midnight or by hand, since the limit was checked
            return NO_TIME
        return settings.short_delay if past_ceiling <= settings.short_delay_pulls else settings.long_delay

    def _status(self, limit: int | None, counter: Counter | None) -> PullStatus:
        return PullStatus(self._settings.policy, self._window, limit, *(counter or ()))

    def _admission(self, limit: int, counter: Counter) -> Admission:
        reminder = None
        if self._settings.policy == "delay" and counter.used >= self._settings.reminder_from:
            reminder = f"{counter.used} pulls today; past {limit} they are delayed, until 00:00 UTC"
        return Admission(self._status(limit, counter), reminder)

    def _refuse(self, status: PullStatus, message: str, wait: Duration) -> RateLimited:
        self.outcomes["refused"] += 1
        headers = {**status.headers, "Retry-After": str(max(ceil(wait / SECOND), 1))}
        return RateLimited("RateLimitExceeded", message, headers=headers, **status.to_json())

    async def _counter_of(self, user: Did) -> Counter | None:
        """Returns None if Redis is down, so that an outage does not block the export or erasure of a user's data."""
        try:
            return await self.counters.read(self._key(user), self._clock.now())
        except CountersDown:
            return None


def _describe_limit(status: PullStatus, puller: Puller) -> str:
    whose = "this pass" if puller.pass_token else puller.did or "an anonymous address"
    advice = "" if puller.pass_token or puller.did else "; sign in or use a pull pass for more"
    pulls = "1 pull" if status.limit == 1 else f"{status.limit} pulls"
    return f"the limit is {pulls} in {format_duration(status.window)} for {whose}, and none is left{advice}"
