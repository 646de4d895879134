"""Spending credits. The charge and what it buys are one transaction."""

from dataclasses import dataclass

import orjson

from hold.backends.db.base import Database, Row, Tx
from hold.base.clock import DAY, Clock
from hold.base.errors import BadRequest
from hold.policy.billing import credits
from hold.policy.billing.benefits import Benefit, Benefits, save_benefit
from hold.policy.billing.buyers import Buyers
from hold.policy.billing.gifts import require_text
from hold.policy.billing.integrity_checks import QUEUED
from hold.policy.billing.offers import look_up
from hold.policy.billing.views import Json, view
from hold.policy.pulls.packs import add_pulls
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.settings.billing import BillingSettings, Product

SELECT_PURCHASES = "SELECT id, at, product, kind, price, state, reason, report FROM credit_purchases"


@dataclass(frozen=True)
class Shop:
    db: Database
    clock: Clock
    settings: BillingSettings
    benefits: Benefits
    buyers: Buyers

    async def spend(self, actor: Actor, name: str, key: str) -> Json:
        """A repeat with the same key charges nothing, and answers with the first purchase."""
        require_text("the idempotency key", key)
        by_key = f"{SELECT_PURCHASES} WHERE user_did = $1 AND idempotency_key = $2"
        async with self.db.write() as tx:
            repeated = await tx.one(by_key, actor.did, key) is not None
            if not repeated:
                await self._buy(tx, actor, name, key)
            [purchase] = map(purchase_view, await tx.all(by_key, actor.did, key))
            balance = await credits.balance_of(tx, actor.did)
        if purchase["product"] != name:
            raise BadRequest("IdempotencyMismatch", f"this key was used to buy {purchase['product']}")
        return {"purchase": purchase, "balance": balance, "repeated": repeated}

    async def _buy(self, tx: Tx, actor: Actor, name: str, key: str) -> None:
        product = look_up(self.settings.products, name, "product")
        await self._require_useful(tx, actor, product)
        user, now, state = actor.did, self.clock.now(), "done"
        entry = await credits.post(tx, now, user, -product.price, "spent", name, f"spend:{key}")
        if product.storage and product.days:
            end = now + product.days * DAY
            boost = Benefit(f"boost-{entry}", user, "credits", now, end, end, bytes=product.storage)
            await save_benefit(tx, boost)
            await self.benefits.report_changes(tx, user)
        elif product.pulls:
            await add_pulls(tx, user, product.pulls)
        else:
            state = "queued"
            tx.announce(QUEUED)
        await tx.run(
            """INSERT INTO credit_purchases (id, user_did, idempotency_key, at, product, kind, price, state)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8)""",
            *(entry, user, key, now, name, product.kind, product.price, state),
        )
        await audit(tx, now, user, "billing.spent", user, product=name, credits=product.price)

    async def _require_useful(self, tx: Tx, actor: Actor, product: Product) -> None:
        (await self.buyers.of(tx, actor.did)).require_use_for(product)
        if product.kind == "integrity_check" and await tx.one(
            "SELECT 1 FROM credit_purchases WHERE state IN ('queued', 'running') AND user_did = $1", actor.did
        ):
            raise BadRequest("CheckUnderWay", "your last integrity check has not finished yet")


def purchase_view(row: Row) -> Json:
    purchase, at, product, kind, price, state, reason, report = row
    return view(
        id=str(purchase),
        at=at,
        product=product,
        kind=kind,
        price=price,
        state=state,
        reason=reason,
        report=report and orjson.loads(report),
    )
