"""Reading the audit log."""

from hold.base.clock import parse_instant
from hold.base.errors import BadRequest
from hold.base.quantities import Instant
from hold.base.text import without_none
from hold.records.audit import AuditFilter, AuditLog
from hold.records.crew.access import Actor
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


async def log_reader(call: Call) -> Actor:
    """The caller of a method that lists alerts or audit entries.

    An admin sees everyone's rows unless they ask for their `own`, and that needs a token made for this method.
    """
    actor = await call.user()
    return await call.admin() if actor.is_admin and not call.input["own"] else actor


async def has_reusable_token(call: Call) -> bool:
    return (await call.claims()).method != call.nsid


@methods("listAuditLog")
async def list_audit_log(call: Call, audit_log: AuditLog) -> Output:
    fields = call.input
    wanted = AuditFilter(
        actor=fields.get("actor"),
        subject=fields.get("subject"),
        action=fields.get("action"),
        since=_instant(call, "since"),
        until=_instant(call, "until"),
    )
    page = await audit_log.page(
        await log_reader(call),
        wanted,
        own=fields["own"],
        only_about=await has_reusable_token(call),
        cursor=call.cursor,
        limit=fields["limit"],
    )
    return without_none(entries=page.items, cursor=page.cursor)


def _instant(call: Call, name: str) -> Instant | None:
    try:
        return parse_instant(call.input[name]) if name in call.input else None
    except ValueError as error:
        raise BadRequest("InvalidRequest", f"{name}: {error}") from None
