"""Alert contacts and the delivery queue. The reusable token that an AppView holds for a user can change neither."""

from hold.base.text import without_none
from hold.policy.alerts.contacts import Contacts
from hold.policy.alerts.outbox import Outbox
from hold.server.xrpc.audit import log_reader
from hold.server.xrpc.call import Call
from hold.server.xrpc.methods import Methods, Output

methods = Methods()


@methods("getAlertContacts")
async def get_alert_contacts(call: Call, contacts: Contacts) -> Output:
    own = await contacts.of((await call.user()).did)
    return {"contacts": [contact.to_json() for contact in own], "channels": contacts.channels}


@methods("putAlertContact")
async def put_alert_contact(call: Call, contacts: Contacts) -> Output:
    actor = await call.user_with_method_token()
    contact, secret = await contacts.put(actor, call.input["channel"], call.input["address"])
    return without_none(contact=contact.to_json(), secret=secret)


@methods("confirmAlertContact")
async def confirm_alert_contact(call: Call, contacts: Contacts) -> Output:
    actor = await call.user_with_method_token()
    contact = await contacts.confirm(actor, call.input["channel"], call.input["code"])
    return {"contact": contact.to_json()}


@methods("removeAlertContact")
async def remove_alert_contact(call: Call, contacts: Contacts) -> Output:
    return {"removed": await contacts.remove(await call.user_with_method_token(), call.input["channel"])}


@methods("sendTestAlert")
async def send_test_alert(call: Call, outbox: Outbox) -> Output:
    actor = await call.user_with_method_token()
    return {"id": await outbox.send_test(actor, to_operator=call.input.get("operator", False))}


@methods("listAlerts")
async def list_alerts(call: Call, outbox: Outbox) -> Output:
    page = await outbox.page(
        await log_reader(call),
        own=call.input["own"],
        status=call.input.get("status"),
        recipient=call.input.get("recipient"),
        cursor=call.cursor,
        limit=call.input["limit"],
    )
    return without_none(deliveries=page.items, cursor=page.cursor)


@methods("retryAlerts")
async def retry_alerts(call: Call, outbox: Outbox) -> Output:
    return {"retried": await outbox.retry(await call.admin(), call.input.get("id"))}
