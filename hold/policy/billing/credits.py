"""The credit ledger. Entries are only added, and each carries the balance after it."""

from typing import Literal

from hold.backends.db.base import Row, Sql, Tx
from hold.base.did import Did
from hold.base.errors import Forbidden
from hold.base.quantities import Instant
from hold.policy.billing.views import Json, view

EntryKind = Literal["bought", "package", "granted", "spent", "refunded", "taken_back", "restored"]

SELECT_ENTRIES = "SELECT id, at, amount, balance, kind, note FROM credit_ledger"


async def balance_of(sql: Sql, user: Did) -> int:
    last = "SELECT balance FROM credit_ledger WHERE user_did = $1 ORDER BY id DESC LIMIT 1"
    return int(await sql.value(last, user) or 0)


async def post(
    tx: Tx, now: Instant, user: Did, amount: int, kind: EntryKind, note: str, reference: str
) -> int:
    """Returns the entry's id. Only one transaction writes at a time, across replicas, so the balance is current."""
    balance = await balance_of(tx, user)
    if balance + amount < 0:
        message = f"this takes {-amount} credits, and the balance is {balance}"
        raise Forbidden("InsufficientCredits", message, balance=balance, price=-amount)
    entry: int = await tx.value("SELECT COALESCE(MAX(id), 0) + 1 FROM credit_ledger")
    await tx.run(
        """INSERT INTO credit_ledger (id, user_did, at, amount, balance, kind, note, reference)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8)""",
        *(entry, user, now, amount, balance + amount, kind, note, reference),
    )
    return entry


async def reverse(tx: Tx, now: Instant, user: Did, payment: str, owed: int, note: str) -> int:
    """Take back or restore credits, so that `owed` of the credits that `payment` bought are taken back in total.

    Credits that have been spent are not taken back. Returns the change to the balance.
    """
    entries = await tx.all(
        """SELECT amount, kind, reference FROM credit_ledger WHERE user_did = $1
           AND id >= (SELECT MIN(id) FROM credit_ledger WHERE user_did = $1 AND reference = $2) ORDER BY id DESC""",
        user,
        payment,
    )
    taken = -sum(amount for amount, _, reference in entries[:-1] if reference == payment)
    # The unspent credits are the lowest balance since the payment, so credits that came later are never taken.
    # If a user buys 100, spends 70 and buys 50 more, a refund of the first payment takes back only 30.
    # Neither this payment's own reversals nor a purchase that was refunded count as spending.
    undone = {payment, *(reference for _, kind, reference in entries if kind == "refunded")}
    level = unspent = await balance_of(tx, user) + taken
    for amount, _, reference in entries[:-1]:
        if reference not in undone:
            level -= amount
            unspent = min(unspent, level)
    change: int = taken - min(owed, max(unspent, taken))
    if change:
        await post(tx, now, user, change, "restored" if change > 0 else "taken_back", note, payment)
    return change


def entry_view(row: Row) -> Json:
    entry, at, amount, balance, kind, note = row
    return view(id=str(entry), at=at, amount=amount, balance=balance, kind=kind, note=note)
