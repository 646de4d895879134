"""A user's alert settings, and the admins' view of every delivery."""

from aiohttp import web

from hold.accounts.signin.known_handles import KnownHandles
from hold.base.errors import BadRequest
from hold.policy.alerts.contacts import Contacts
from hold.policy.alerts.model import EMAIL, WEBHOOK
from hold.policy.alerts.outbox import Outbox
from hold.server.console.pages import Page, Pages, admin, signed_in
from hold.server.console.visit import PAGE_SIZE, Visit

pages = Pages()


@pages("/account/alerts", signed_in)
async def own_alerts(visit: Visit, outbox: Outbox, contacts: Contacts) -> web.Response:
    page = await outbox.page(visit.actor, own=True, cursor=visit.cursor, limit=PAGE_SIZE)
    own = await contacts.of(visit.actor.did)
    return visit.show(
        "account/alerts.html",
        contacts=own,
        channels=contacts.channels,
        listing=visit.listing(page.items, page.cursor),
    )


def _declare_channel(page: Page, channel: str) -> None:
    @page.action(f"set-{channel}")
    async def set_address(visit: Visit, contacts: Contacts) -> web.Response:
        form, secret = visit.form, None
        address = form.required("address")
        form.check("putAlertContact", channel=channel, address=address)
        with form.about("address"):
            _, secret = await contacts.put(visit.actor, channel, address)
        form.check()
        signing = " Deliveries are signed with this secret, which is not shown again:" if secret else ""
        return visit.done(f"A code is on its way to that address. Enter it below.{signing}", secret=secret)

    @page.action(f"confirm-{channel}", InvalidCode="code")
    async def confirm_address(visit: Visit, contacts: Contacts) -> web.Response:
        code = visit.form.required("code")
        visit.form.check()
        await contacts.confirm(visit.actor, channel, code)
        return visit.done("The address is confirmed.")

    @page.action(f"remove-{channel}")
    async def remove_address(visit: Visit, contacts: Contacts) -> web.Response:
        visit.confirm("Remove this address?", "It gets no more alerts, not even those that wait.", "Remove")
        await contacts.remove(visit.actor, channel)
        return visit.done("The address is removed.")


_declare_channel(own_alerts, WEBHOOK)
_declare_channel(own_alerts, EMAIL)


@own_alerts.action("test")
async def test_own(visit: Visit, outbox: Outbox) -> web.Response:
    await outbox.send_test(visit.actor)
    return visit.done("A test alert is on its way.")


@pages("/admin/notifications", admin)
async def notifications(visit: Visit, outbox: Outbox, known_handles: KnownHandles) -> web.Response:
    status = visit.query.text("status") or "failed"
    page = await outbox.page(
        visit.actor,
        status=None if status == "all" else status,
        recipient=await known_handles.recall(visit.search) or None,
        cursor=visit.cursor,
        limit=PAGE_SIZE,
    )
    await visit.load_handles(
        did for each in page.items for did in (each["recipient"], each["data"].get("userDid"))
    )
    listing, depth = visit.listing(page.items, page.cursor), await outbox.depth()
    return visit.show("admin/notifications.html", listing=listing, status=status, depth=depth)


@notifications.action("retry")
async def retry(visit: Visit, outbox: Outbox) -> web.Response:
    retried = await outbox.retry(visit.actor, visit.form.text("id") or None)
    if not retried:
        raise BadRequest("InvalidRequest", "there is nothing to send again; a code is never sent twice")
    return visit.done(f"Deliveries queued again: {retried}.")


@notifications.action("test")
async def test_operator(visit: Visit, outbox: Outbox) -> web.Response:
    await outbox.send_test(visit.actor, to_operator=True)
    return visit.done("A test alert is on its way to the operator.")
