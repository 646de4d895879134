"""Integrity checks: hashing every blob that a user's manifests need.

Users pay for a check with credits, even if it finds damage. A check that cannot finish is refunded. The refund is
made in the transaction that takes the check out of the state `running`, so it cannot be made twice.
"""

from dataclasses import dataclass

import orjson
import structlog

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import Unavailable
from hold.policy.alerts.service import Alert, Alerts
from hold.policy.billing import credits
from hold.policy.billing.views import Json
from hold.policy.billing.worker import keep_working
from hold.records.audit import audit
from hold.records.blob_lifetime.finder import BlobFinder

log = structlog.get_logger()

QUEUED = "integrity_checks"

_LISTED_PROBLEMS = 100


@dataclass(frozen=True)
class IntegrityChecks:
    db: Database
    clock: Clock
    finder: BlobFinder
    alerts: Alerts

    async def run(self) -> None:
        await keep_working(self.db, self.clock, QUEUED, self._work)

    async def _work(self) -> None:
        # A check runs only under the lock that this process holds now, so any still marked `running` was abandoned.
        for purchase in await self.db.column("SELECT id FROM credit_purchases WHERE state = 'running'"):
            await self._refund(purchase, "it was interrupted")
        oldest = "SELECT id, user_did FROM credit_purchases WHERE state = 'queued' ORDER BY id LIMIT 1"
        while queued := await self.db.one(oldest):
            await self._check(*queued)

    async def _check(self, purchase: int, user: Did) -> None:
        async with self.db.write() as tx:
            start = "UPDATE credit_purchases SET state = 'running' WHERE id = $1 AND state = 'queued'"
            if not await tx.run(start, purchase):
                return
        try:
            report = await self._examine(user)
        except Unavailable as error:
            log.warning("an integrity check could not finish", cause=error.message)
            await self._refund(purchase, "the hold could not read its storage")
        else:
            await self._finish(purchase, user, report)

    async def _examine(self, user: Did) -> Json:
        blobs = await self.db.scan(
            """SELECT digest_id, (SELECT digest FROM digests WHERE id = digest_id), MAX(size) FROM blob_refs
               WHERE user_did = $1 GROUP BY digest_id ORDER BY digest_id""",
            user,
        )
        problems = []
        for number, digest, _ in blobs:
            # A blob may be gone because the user deleted its image meanwhile.
            if (problem := await self._problem_with(digest)) and await self.db.one(
                "SELECT 1 FROM blob_refs WHERE digest_id = $1 AND user_did = $2 LIMIT 1", number, user
            ):
                problems.append({"digest": digest, "problem": problem})
        return {
            "blobs": len(blobs),
            "bytes": sum(size for *_, size in blobs),
            "damaged": len(problems),
            "problems": problems[:_LISTED_PROBLEMS],
        }

    async def _problem_with(self, digest: Digest) -> str | None:
        """A corrupt blob counts as absent from now on, so that the next push replaces it."""
        return {True: None, False: "corrupt", None: "missing"}[await self.finder.verify(digest)]

    async def _finish(self, purchase: int, user: Did, report: Json) -> None:
        async with self.db.write() as tx:
            if not await tx.run(
                "UPDATE credit_purchases SET state = 'done', report = $2 WHERE id = $1 AND state = 'running'",
                purchase,
                orjson.dumps(report).decode(),
            ):
                return
            summary = f"An integrity check found {report['damaged']} of {report['blobs']} blobs damaged."
            alert = Alert("billing.checked", summary, {"userDid": user, **report})
            await self.alerts.to_user(tx, user, alert)
            if report["damaged"]:
                await self.alerts.to_operator(tx, alert)

    async def _refund(self, purchase: int, reason: str) -> None:
        now = self.clock.now()
        async with self.db.write() as tx:
            for user, key, product, price in await tx.all(
                """UPDATE credit_purchases SET state = 'refunded', reason = $2 WHERE id = $1 AND state = 'running'
                   RETURNING user_did, idempotency_key, product, price""",
                purchase,
                reason,
            ):
                await credits.post(tx, now, user, price, "refunded", f"{product}: {reason}", f"spend:{key}")
                await audit(tx, now, None, "billing.check_refunded", user, credits=price, reason=reason)
                summary = f"Your integrity check was refunded, because {reason}."
                await self.alerts.to_user(
                    tx, user, Alert("billing.check_refunded", summary, {"userDid": user})
                )
