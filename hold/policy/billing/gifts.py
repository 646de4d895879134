"""Credits and packages that an admin gives by hand. None of it needs Stripe."""

from dataclasses import dataclass

from hold.backends.db.base import Database
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import BadRequest
from hold.base.quantities import Instant
from hold.policy.billing import credits
from hold.policy.billing.benefits import NEVER, Benefit, Benefits, save_benefit
from hold.policy.billing.offers import look_up
from hold.policy.billing.views import view
from hold.records.audit import audit
from hold.records.crew.access import Access, Actor
from hold.settings.billing import MAX_AMOUNT

MAX_TEXT = 200


def require_text(name: str, text: str, shortest: int = 1) -> None:
    if not (shortest <= len(text) <= MAX_TEXT and text.isprintable()):
        raise BadRequest("InvalidRequest", f"{name} must be {shortest} to {MAX_TEXT} printable characters")


@dataclass(frozen=True)
class Gifts:
    db: Database
    clock: Clock
    access: Access
    benefits: Benefits

    async def grant_credits(
        self, actor: Actor, user: Did, amount: int, note: str = "", key: str | None = None
    ) -> int:
        """Returns the new balance. A negative amount takes credits away. A repeat with the same `key` does nothing."""
        if not 0 < abs(amount) <= MAX_AMOUNT:
            raise BadRequest(
                "InvalidRequest", f"the amount must be from 1 to {MAX_AMOUNT}, or as far below 0"
            )
        require_text("the note", note, 0)
        if key is not None:
            require_text("the idempotency key", key)
        now, reference = self.clock.now(), f"grant:{key or ''}"
        async with self.db.write() as tx:
            await self.access.require_authority(tx, actor, user)
            before = "SELECT amount FROM credit_ledger WHERE user_did = $1 AND reference = $2"
            granted = await tx.value(before, user, reference) if key else None
            if granted is None:
                await credits.post(tx, now, user, amount, "granted", note, reference)
                await audit(tx, now, actor.did, "billing.credits_granted", user, credits=amount, note=note)
            elif granted != amount:
                raise BadRequest("IdempotencyMismatch", f"this key was used to grant {granted} credits")
            return await credits.balance_of(tx, user)

    async def grant_package(
        self, actor: Actor, user: Did, name: str, expires_at: Instant | None = None
    ) -> None:
        """Granting it again sets a new expiry."""
        look_up(self.benefits.packages, name, "package")
        now = self.clock.now()
        if expires_at is not None and expires_at <= now:
            raise BadRequest("InvalidExpiry", "expiresAt is in the past")
        async with self.db.write() as tx:
            await self.access.require_authority(tx, actor, user)
            gift = Benefit(_gift_id(user, name), user, "operator", now, expires_at or NEVER, expires_at, name)
            await save_benefit(tx, gift)
            if amount := await self.benefits.first_credits(tx, user, name):
                await credits.post(tx, now, user, amount, "package", f"Package {name}", gift.id)
            detail = view(package=name, expiresAt=expires_at, credits=amount)
            await audit(tx, now, actor.did, "billing.package_granted", user, **detail)
            await self.benefits.report_changes(tx, user)

    async def revoke_package(self, actor: Actor, user: Did, name: str) -> bool:
        """Ends a package that was given by hand. Its credits stay, and so does any subscription."""
        require_text("the package", name)
        now = self.clock.now()
        async with self.db.write() as tx:
            await self.access.require_authority(tx, actor, user)
            end = "UPDATE billing_benefits SET ends_at = $1, expires_at = $1 WHERE id = $2 AND ends_at > $1"
            if revoked := await tx.run(end, now, _gift_id(user, name)):
                await audit(tx, now, actor.did, "billing.package_revoked", user, package=name)
                await self.benefits.report_changes(tx, user)
        return bool(revoked)


def _gift_id(user: Did, package: str) -> str:
    return f"{user}/{package}"
