"""The worker that sends what is queued. Every replica runs one.

There are four pools of connections: webhooks and mail, each for the operator and for users. One recipient takes
at most one connection in a pool. So a dead receiver or mail server delays only its own alerts.

Alerts for users wait while this database may be a copy that runs beside the real hold.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

import structlog

from hold.backends.db.base import Database, Sql
from hold.backends.scheduler import logging_faults, sleep_or_wake
from hold.base.clock import SECOND, Clock
from hold.base.did import Did
from hold.base.errors import Unavailable
from hold.base.quantities import Instant
from hold.policy.alerts.contacts import confirmation_for, destination_of
from hold.policy.alerts.model import (
    CONFIRMATION,
    EMAIL,
    OPERATOR,
    SEND_TIMEOUT,
    WEBHOOK,
    Destination,
    Sender,
    Undelivered,
)
from hold.policy.alerts.queue import QUEUED, Delivery, Pool, end_leases, lease, next_due, settle

log = structlog.get_logger()

POLL = 5 * SECOND
POOLS = (Pool(WEBHOOK, True, 1), Pool(EMAIL, True, 1), Pool(WEBHOOK, False, 32), Pool(EMAIL, False, 4))

_Addressed = tuple[Delivery, Destination | None]


class DeliveryWorker:
    def __init__(
        self,
        db: Database,
        clock: Clock,
        senders: Mapping[str, Sender],
        operator: Mapping[str, Destination],
        may_alert_users: asyncio.Event,
    ) -> None:
        self._db = db
        self._clock = clock
        self._senders = senders
        self._operator = operator
        self._may_alert_users = may_alert_users
        self._woken = db.listen(QUEUED)
        self._sending: dict[Pool, set[asyncio.Task[None]]] = {pool: set() for pool in POOLS}

    async def run(self) -> None:
        sole_sender_starting = not self._db.shared
        allowed = asyncio.create_task(
            self._may_alert_users.wait()
        )  # On S3, that is known only after the start.
        allowed.add_done_callback(lambda _: self._woken.set())
        try:
            while True:
                self._woken.clear()
                next_poll = self._clock.now() + POLL
                with logging_faults("sending alerts"):
                    if sole_sender_starting:
                        async with self._db.write() as tx:
                            await end_leases(tx, self._clock.now())
                        sole_sender_starting = False
                    for pool in POOLS:
                        if pool.for_operator or self._may_alert_users.is_set():
                            await self._fill(pool)
                await sleep_or_wake(self._clock, next_poll, self._woken)
        finally:
            tasks = [allowed, *(task for sending in self._sending.values() for task in sending)]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _fill(self, pool: Pool) -> None:
        sending = self._sending[pool]

        def ended(task: asyncio.Task[None]) -> None:
            sending.discard(task)
            self._woken.set()

        for delivery, destination in await self._lease(pool, pool.size - len(sending)):
            task = asyncio.create_task(self._deliver(delivery, destination))
            sending.add(task)
            task.add_done_callback(ended)

    async def _lease(self, pool: Pool, room: int) -> list[_Addressed]:
        leased: list[_Addressed] = []
        # Check with a read first, so that an idle hold opens no write transaction.
        if room and await next_due(self._db, self._clock.now(), pool):
            async with self._db.write() as tx:
                now = self._clock.now()
                while len(leased) < room and (seq := await next_due(tx, now, pool)):
                    leased.append(await self._address(tx, now, await lease(tx, now, seq)))
        return leased

    async def _address(self, sql: Sql, now: Instant, delivery: Delivery) -> _Addressed:
        """The destination is looked up at each attempt, so that pending alerts go to a corrected address."""
        if delivery.recipient == OPERATOR:
            return delivery, self._operator.get(delivery.channel)
        user = Did(delivery.recipient)
        if delivery.message.alert.kind != CONFIRMATION:
            return delivery, await destination_of(sql, user, delivery.channel)
        if found := await confirmation_for(sql, now, user, delivery.channel):
            destination, alert = found
            return replace(delivery, message=replace(delivery.message, alert=alert)), destination
        return delivery, None

    async def _deliver(self, delivery: Delivery, destination: Destination | None) -> None:
        failure = await self._attempt(delivery, destination)
        about = {
            "alert": delivery.message.id,
            "kind": delivery.message.alert.kind,
            "recipient": delivery.recipient,
            "channel": delivery.channel,
            "attempt": delivery.attempt,
        }
        try:
            async with self._db.write() as tx:
                status = await settle(tx, self._clock.now(), delivery, failure)
        except Unavailable as error:
            log.warning(
                "an alert's outcome was not stored, so it will be sent again", cause=error.message, **about
            )
            return
        if failure is None:
            log.info("an alert was delivered", **about)
        elif status == "failed":
            log.error("an alert was given up", cause=str(failure), **about)
        else:
            log.warning("an alert was not delivered, and will be tried again", cause=str(failure), **about)

    async def _attempt(self, delivery: Delivery, destination: Destination | None) -> Undelivered | None:
        if destination is None:
            return Undelivered("the address was removed, or its code is no longer valid", temporary=False)
        if self._clock.now() + SEND_TIMEOUT > delivery.leased_until:
            return Undelivered("the hold stalled, and too little of the lease was left", temporary=True)
        try:
            await self._senders[delivery.channel].send(destination, delivery.message)
        except Undelivered as failure:
            return failure
        except Exception:
            log.exception("sending an alert broke", alert=delivery.message.id)
            return Undelivered("an internal error: see the log", temporary=True)
        return None
