"""Where users' alerts go: at most one webhook and one e-mail address each.

A new address is sent a confirmation code, and nothing else until the user enters that code. Meanwhile alerts still
go to the previous address. The code is not stored in the delivery queue, because users can list their own deliveries.
The number of codes is limited per user, per receiver and for the whole hold, because one person can make many
accounts on a hold that is open to all.
"""

import base64
import hmac
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hold.backends.db.base import Database, Sql, Tx
from hold.base.clock import DAY, HOUR, Clock, format_instant
from hold.base.did import Did
from hold.base.errors import BadRequest, Forbidden
from hold.base.quantities import Instant
from hold.policy.alerts.addresses import mailbox_of, webhook_host_of
from hold.policy.alerts.counters import Allowance
from hold.policy.alerts.model import CONFIRMATION, EMAIL, WEBHOOK, Alert, Destination
from hold.policy.alerts.queue import enqueue
from hold.records.audit import audit
from hold.records.crew.access import Actor
from hold.settings.alerts import SECRET_PREFIX

CODE_LIFETIME = HOUR
MAX_GUESSES = 5
CODES_PER_USER = Allowance("codes for one user", 10, DAY)
CODES_PER_MAILBOX = Allowance("codes to one mailbox", 3, DAY)
CODES_PER_HOST = Allowance("codes to one webhook host", 20, HOUR)
CODES_PER_HOLD = Allowance("codes from this hold", 200, HOUR)

_CODE_DIGITS = 8
_SECRET_BYTES = 32
_ASKING = "Confirm this address for alerts. If you did not ask for them, do nothing, and none will be sent."


@dataclass(frozen=True)
class Contact:
    channel: str
    address: str
    confirmed: bool
    set_at: Instant

    def to_json(self) -> dict[str, Any]:
        """As `io.atcr.hold.getAlertContacts#contact`."""
        fields = {"channel": self.channel, "address": self.address, "confirmed": self.confirmed}
        expiry = {} if self.confirmed else {"codeExpiresAt": format_instant(self.set_at + CODE_LIFETIME)}
        return {**fields, "setAt": format_instant(self.set_at), **expiry}


class Contacts:
    def __init__(self, db: Database, clock: Clock, *, can_mail: bool, allow_private: bool) -> None:
        self.channels = (WEBHOOK, EMAIL) if can_mail else (WEBHOOK,)
        self._db = db
        self._clock = clock
        self._allow_private = allow_private

    async def of(self, user: Did) -> list[Contact]:
        return await _contacts_of(self._db, user)

    async def put(self, actor: Actor, channel: str, address: str) -> tuple[Contact, str | None]:
        """Sends a code to the address. Also returns a webhook's new secret, which is never shown again."""
        require_crew(actor)
        per_receiver, receiver = self._check(channel, address)
        secret = _new_secret() if channel == WEBHOOK else None
        code = f"{secrets.randbelow(10**_CODE_DIGITS):0{_CODE_DIGITS}}"
        async with self._db.write() as tx:
            now = self._clock.now()
            await CODES_PER_USER.spend(tx, now, actor.did)
            await per_receiver.spend(tx, now, receiver)
            await CODES_PER_HOLD.spend(tx, now)
            await _drop_unconfirmed(tx, actor.did, channel)
            await tx.run(
                """INSERT INTO alert_contacts (user_did, channel, confirmed, address, secret, code, guesses, set_at)
                   VALUES ($1, $2, 0, $3, $4, $5, 0, $6)""",
                *(actor.did, channel, address, secret, code, now),
            )
            await enqueue(tx, now, actor.did, [channel], Alert(CONFIRMATION, _ASKING, {}))
            await audit(tx, now, actor.did, "contact.requested", actor.did, channel=channel)
        return Contact(channel, address, False, now), secret

    async def confirm(self, actor: Actor, channel: str, code: str) -> Contact:
        require_crew(actor)
        async with self._db.write() as tx:
            now = self._clock.now()
            waiting = await _waiting(tx, now, actor.did, channel)
            if waiting is None:
                raise BadRequest("NoPendingContact", f"no {channel} is waiting for a code: set it again")
            if hmac.compare_digest(waiting.code.encode(), code.strip().encode()):
                await _promote(tx, actor.did, channel)
                await audit(tx, now, actor.did, "contact.confirmed", actor.did, channel=channel)
                return Contact(channel, waiting.destination.address, True, waiting.set_at)
            guesses_left = await _count_wrong_guess(tx, actor.did, channel)
        # This is raised after the commit, because raising inside the transaction would undo the count of wrong guesses.
        advice = f"tries left: {guesses_left}" if guesses_left else "set the address again for a new one"
        raise BadRequest("InvalidCode", f"that is not the code; {advice}")

    async def remove(self, actor: Actor, channel: str) -> bool:
        """Also drops the deliveries that are pending for this contact. The caller need not still be crew."""
        async with self._db.write() as tx:
            removed = await tx.run(
                "DELETE FROM alert_contacts WHERE user_did = $1 AND channel = $2", actor.did, channel
            )
            if removed:
                await tx.run(
                    "DELETE FROM alert_deliveries WHERE recipient = $1 AND channel = $2 AND status = 'pending'",
                    actor.did,
                    channel,
                )
                await audit(tx, self._clock.now(), actor.did, "contact.removed", actor.did, channel=channel)
        return removed > 0

    async def prune(self) -> None:
        async with self._db.write() as tx:
            await tx.run(
                "DELETE FROM alert_contacts WHERE confirmed = 0 AND set_at <= $1",
                self._clock.now() - CODE_LIFETIME,
            )

    async def export_user(self, sql: Sql, user: Did) -> Any:
        return [contact.to_json() for contact in await _contacts_of(sql, user)]

    async def erase_user(self, user: Did) -> Sequence[str]:
        async with self._db.write() as tx:
            await tx.run("DELETE FROM alert_contacts WHERE user_did = $1", user)
            counted = await CODES_PER_USER.is_counting(tx, self._clock.now(), user)
        return (
            ["The count of your confirmation codes, under hashed names, for about a day."] if counted else []
        )

    def _check(self, channel: str, address: str) -> tuple[Allowance, str]:
        """Returns the limit on codes for this kind of receiver, and the receiver's name."""
        if channel not in self.channels:
            raise BadRequest(
                "ChannelUnavailable", f"this hold sends alerts only by {' and '.join(self.channels)}"
            )
        if channel == EMAIL:
            return CODES_PER_MAILBOX, mailbox_of(address)
        return CODES_PER_HOST, webhook_host_of(address, allow_private=self._allow_private)


def require_crew(actor: Actor) -> None:
    if not (actor.is_member or actor.is_captain):
        raise Forbidden("Forbidden", f"{actor.did} is not crew")


async def destination_of(sql: Sql, user: Did, channel: str) -> Destination | None:
    row = await sql.one(
        "SELECT address, secret FROM alert_contacts WHERE user_did = $1 AND channel = $2 AND confirmed = 1",
        user,
        channel,
    )
    return Destination(*row) if row else None


async def confirmation_for(
    sql: Sql, now: Instant, user: Did, channel: str
) -> tuple[Destination, Alert] | None:
    """The user's unconfirmed address, and the alert that carries its code. None if no code is valid."""
    waiting = await _waiting(sql, now, user, channel)
    if waiting is None:
        return None
    data = {
        "code": waiting.code,
        "expiresAt": format_instant(waiting.set_at + CODE_LIFETIME),
        "userDid": user,
        "command": f"hold alerts confirm {channel} {waiting.code}",
    }
    return waiting.destination, Alert(CONFIRMATION, _ASKING, data)


@dataclass(frozen=True)
class _Waiting:
    destination: Destination
    code: str
    set_at: Instant


async def _waiting(sql: Sql, now: Instant, user: Did, channel: str) -> _Waiting | None:
    row = await sql.one(
        """SELECT address, secret, code, set_at FROM alert_contacts
           WHERE user_did = $1 AND channel = $2 AND confirmed = 0 AND set_at > $3""",
        user,
        channel,
        now - CODE_LIFETIME,
    )
    return _Waiting(Destination(*row[:2]), *row[2:]) if row else None


async def _contacts_of(sql: Sql, user: Did) -> list[Contact]:
    rows = await sql.all(
        """SELECT channel, address, confirmed, set_at FROM alert_contacts WHERE user_did = $1
           ORDER BY channel, confirmed DESC""",
        user,
    )
    return [
        Contact(channel, address, bool(confirmed), set_at) for channel, address, confirmed, set_at in rows
    ]


async def _promote(tx: Tx, user: Did, channel: str) -> None:
    await tx.run(
        "DELETE FROM alert_contacts WHERE user_did = $1 AND channel = $2 AND confirmed = 1", user, channel
    )
    await tx.run(
        "UPDATE alert_contacts SET confirmed = 1, code = NULL WHERE user_did = $1 AND channel = $2",
        user,
        channel,
    )


async def _count_wrong_guess(tx: Tx, user: Did, channel: str) -> int:
    """Returns how many guesses are left."""
    guesses: int = await tx.value(
        """UPDATE alert_contacts SET guesses = guesses + 1
           WHERE user_did = $1 AND channel = $2 AND confirmed = 0 RETURNING guesses""",
        user,
        channel,
    )
    if guesses >= MAX_GUESSES:
        await _drop_unconfirmed(tx, user, channel)
    return MAX_GUESSES - guesses


async def _drop_unconfirmed(tx: Tx, user: Did, channel: str) -> None:
    await tx.run(
        "DELETE FROM alert_contacts WHERE user_did = $1 AND channel = $2 AND confirmed = 0", user, channel
    )
    await tx.run(
        "DELETE FROM alert_deliveries WHERE recipient = $1 AND channel = $2 AND kind = $3 AND status = 'pending'",
        user,
        channel,
        CONFIRMATION,
    )


def _new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(_SECRET_BYTES)).decode()
