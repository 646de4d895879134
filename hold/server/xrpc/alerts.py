"""Alert contacts and the delivery queue. A token lent to an AppView can change none of it."""

from hold.base.text import without_none
from hold.server.xrpc.audit import log_reader
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("getAlertContacts")
async def get_alert_contacts(call: Call) -> Output:
    contacts = await call.hold.contacts.of((await call.user()).did)
    return {"contacts": [contact.to_json() for contact in contacts], "channels": call.hold.contacts.channels}


@methods("putAlertContact")
async def put_alert_contact(call: Call) -> Output:
    actor = await call.user_with_own_token()
    contact, secret = await call.hold.contacts.put(actor, call.input["channel"], call.input["address"])
    return without_none(contact=contact.to_json(), secret=secret)


@methods("confirmAlertContact")
async def confirm_alert_contact(call: Call) -> Output:
    actor = await call.user_with_own_token()
    contact = await call.hold.contacts.confirm(actor, call.input["channel"], call.input["code"])
    return {"contact": contact.to_json()}


@methods("removeAlertContact")
async def remove_alert_contact(call: Call) -> Output:
    return {
        "removed": await call.hold.contacts.remove(await call.user_with_own_token(), call.input["channel"])
    }


@methods("sendTestAlert")
async def send_test_alert(call: Call) -> Output:
    actor = await call.user_with_own_token()
    return {"id": await call.hold.outbox.send_test(actor, to_operator=call.input.get("operator", False))}


@methods("listAlerts")
async def list_alerts(call: Call) -> Output:
    page = await call.hold.outbox.page(
        await log_reader(call),
        own=call.input["own"],
        status=call.input.get("status"),
        recipient=call.input.get("recipient"),
        cursor=call.cursor,
        limit=call.input["limit"],
    )
    return without_none(deliveries=page.items, cursor=page.cursor)


@methods("retryAlerts")
async def retry_alerts(call: Call) -> Output:
    return {"retried": await call.hold.outbox.retry(await call.admin(), call.input.get("id"))}
