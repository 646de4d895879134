"""A stateful loopback stand-in for the part of Stripe's API that the hold uses.

Every request and every answer is checked against the types of the installed SDK. A mismatch fails the test when the
stand-in is closed, even if the hold carried on after the refusal.
"""

import hmac
import json
import re
import time

from aiohttp import web
from aiohttp.test_utils import TestServer

from tests.support.harness import eventually, merged
from tests.support.stripe_account import StripeAccount
from tests.support.stripe_types import answer_faults, request_faults

SECRET_KEY = "sk_test_standin"
LIVE_KEY = "sk_live_standin"
WEBHOOK_SECRET = "whsec_standin"
CATALOG = {
    "packages": {
        "pro": {"description": "More room", "price": 500, "tier": "large", "credits": 100},
        "roomy": {"price": 300, "overrides": {"storage": "10MiB", "repositories": "unlimited"}},
    },
    "extra_storage": {"price": 10, "unit": "1GB", "min_quantity": 5},
    "credit_packages": {"small": {"price": 500, "credits": 500, "bonus": 50}},
    "products": {
        "boost": {"kind": "storage_boost", "price": 100, "storage": "5MiB", "days": 7},
        "pulls": {"kind": "pull_pack", "price": 10, "pulls": 1000},
        "check": {"kind": "integrity_check", "price": 20},
    },
}

_KINDS = {
    "billing_portal/sessions": "billing_portal.session",
    "customers": "customer",
    "refunds": "refund",
    "checkout/sessions": "checkout.session",
    "subscriptions": "subscription",
    "invoices": "invoice",
    "charges": "charge",
    "disputes": "dispute",
    "events": "event",
}


def manual_settings(**billing):
    """Two tiers and the sample catalogue, with no Stripe."""
    quota = {"tiers": {"free": "1MiB", "large": "100MiB"}, "defaults": {"new_crew_tier": "free"}}
    return {"quota": quota, "pulls": {"policy": "reject"}, "billing": merged(CATALOG, billing)}


def sign(body, secret=WEBHOOK_SECRET, age=0):
    at = int(time.time()) - age
    return f"t={at},v1={hmac.digest(secret.encode(), b'%d.%s' % (at, body), 'sha256').hex()}"


class StripeStandIn(StripeAccount):
    """While `down` is set, every answer is 503. `before_answer` is awaited with each request's path.

    `read_only` names the kinds of object that the key, as a restricted one, may not write.
    As in a new account, Managed Payments is on unless a request turns it off.
    """

    def __init__(self, clock):
        super().__init__(clock)
        self.down = False
        self.page_size = 100
        self.before_answer = None
        self.requests = []
        self.faults = []
        self.read_only = set()
        self._other_mode = {}
        self._names_other_mode = True
        self._delivered = 0
        app = web.Application()
        app.router.add_route("*", "/v1/{path:.*}", self._api)
        self._server = TestServer(app, host="127.0.0.1")

    async def __aenter__(self):
        await self._server.start_server()
        self.url = f"http://127.0.0.1:{self._server.port}"
        return self

    async def __aexit__(self, *_):
        await self._server.close()
        assert self.faults == [], "these do not fit the types of Stripe's SDK"

    def switch_mode(self, *, sandbox=False):
        """Goes from test mode to live mode, or back, and returns the setting for it. Each mode has its own objects.

        A sandbox is an account of its own, so an error does not say that an object exists in the other mode.
        """
        self.objects, self._other_mode = self._other_mode, self.objects
        self.live, self._names_other_mode = not self.live, not sandbox
        self._delivered = len(self.all("event"))
        return {"stripe_secret_key": self._key}

    @property
    def _key(self):
        return LIVE_KEY if self.live else SECRET_KEY

    def settings(self, **billing):
        keys = {"stripe_secret_key": self._key, "stripe_webhook_secret": WEBHOOK_SECRET}
        return manual_settings(**keys | {"stripe_api_base": self.url} | billing)

    def take_events(self):
        """Those not yet delivered, which now never will be unless the caller posts them."""
        events = self.all("event")[self._delivered :]
        self._delivered += len(events)
        return events

    async def post(self, hold, event):
        body = json.dumps(event, indent=2).encode()
        headers = {"Stripe-Signature": sign(body), "Content-Type": "application/json"}
        async with hold.http.post(
            f"{hold.url}/billing/stripe/webhook", data=body, headers=headers
        ) as response:
            return response.status

    async def deliver(self, hold, events=None):
        for event in self.take_events() if events is None else events:
            assert await self.post(hold, event) == 200
        await settled(hold)

    async def _api(self, request):
        path = request.match_info["path"]
        self.requests.append((request.method, path, dict(request.headers)))
        params = _nested([*request.query.items(), *(await request.post()).items()])
        try:
            if self.down:
                raise Refusal(503, "Down.", kind="api_error")
            if request.headers.get("Authorization") != f"Bearer {self._key}":
                raise Refusal(401, "Invalid API Key provided.")
            kind, action, name = _operation(request.method, path)
            if faults := request_faults(kind, action, params):
                self.faults += faults
                raise Refusal(400, f"Invalid parameter {faults[0]}")
            if kind in self.read_only and request.method != "GET":
                raise Refusal(403, "The provided key does not have the required permissions.")
            answer = self._answer(kind, action, name, params, path)
            self.faults += answer_faults(answer)
            response = web.json_response(answer)
        except Refusal as refusal:
            response = web.json_response({"error": refusal.error}, status=refusal.status)
        if self.before_answer:
            await self.before_answer(path)
        return response

    def _answer(self, kind, action, name, params, path):
        match kind, action:
            case _, "list":
                return self._list(path, params)
            case _, "retrieve":
                return self._find(name)
            case "customer", "create":
                return self.add("customer", "cus", **params)
            case "checkout.session", "create":
                return self._create_checkout(params)
            case "checkout.session", "expire":
                if self._find(name)["status"] != "open":
                    raise Refusal(400, f"The Checkout Session {name} is not open.")
                return self.change(name, "checkout.session.expired", status="expired", url=None)
            case "billing_portal.session", "create":
                self._find(params["customer"])
                portal = self.add("billing_portal.session", "bps", **params)
                return portal | {"url": f"{self.url}/portal/{portal['id']}"}
            case "subscription", "update":
                return self._update_subscription(self._find(name), params)
            case "subscription", "cancel":
                if self._find(name)["status"] == "canceled":
                    raise Refusal(404, f"No such subscription: '{name}'", code="resource_missing")
                return self.cancel(name, at_once=True)
            case "refund", "create":
                return self._create_refund(self._find(params["charge"]))
        raise Refusal(404, f"The stand-in cannot {action} a {kind}.")

    def _find(self, name):
        if name in self.objects:
            return self.objects[name]
        message = f"No such object: '{name}'"
        if name in self._other_mode and self._names_other_mode:
            there, here = ("test", "live") if self.live else ("live", "test")
            message += f"; a similar object exists in {there} mode, "
            message += f"but a {here} mode key was used to make this request."
        raise Refusal(404, message, code="resource_missing")

    def _require_customer(self, name):
        if self._find(name).get("deleted"):
            raise Refusal(400, f"No such customer: '{name}'", code="resource_missing")

    def _create_checkout(self, params):
        self._require_customer(params["customer"])
        [item] = params["line_items"].values()
        price = item["price_data"]
        if ("recurring" in price) != (params["mode"] == "subscription"):
            raise Refusal(400, "Recurring prices need the mode subscription, which needs one.")
        is_managed = params.get("managed_payments", {}).get("enabled") != "false"
        if is_managed and "tax_code" not in price["product_data"]:
            raise Refusal(400, "Managed Payments is on for this account, and needs the product's tax code.")
        if int(price["unit_amount"]) * int(item["quantity"]) < 50:
            raise Refusal(400, "The total must be at least 50 cents.", code="amount_too_small")
        return self.open_checkout(params, item, self.url)

    def _update_subscription(self, subscription, params):
        if subscription["status"] in ("canceled", "incomplete", "incomplete_expired"):
            raise Refusal(400, f"A subscription that is {subscription['status']} cannot be updated.")
        match params:
            case {"cancel_at_period_end": "true"}:
                return self.cancel(subscription["id"])
            case {"cancel_at_period_end": "false"} if subscription["cancel_at_period_end"]:
                subscription.update(cancel_at_period_end=False, cancel_at=None)
            case {"cancel_at": ""}:
                subscription["cancel_at"] = None
        return self.change(subscription["id"], "customer.subscription.updated")

    def _create_refund(self, charge):
        if charge["refunded"] or charge["disputed"]:
            raise Refusal(400, f"The charge {charge['id']} cannot be refunded.")
        self.refund(charge)
        return self.add("refund", "re", charge=charge["id"], amount=charge["amount"], status="succeeded")

    def _list(self, path, params):
        found = self.all(_KINDS[path])[::-1]
        if "customer" in params:
            self._require_customer(params["customer"])
        for name in ("customer", "charge", "status"):
            if params.get(name, "all") != "all":
                found = [each for each in found if each[name] == params[name]]
        if path == "subscriptions" and "status" not in params:
            found = [each for each in found if each["status"] != "canceled"]
        if path == "invoices" and "data.payments" not in params.get("expand", {}).values():
            found = [{name: value for name, value in each.items() if name != "payments"} for each in found]
        if path == "events":
            assert len(params["types"]) <= 20
            since = max(int(params["created"]["gte"]), self.now - 30 * 86400)
            found = [
                each
                for each in found
                if each["type"] in params["types"].values() and each["created"] >= since
            ]
        if "starting_after" in params:
            found = found[[each["id"] for each in found].index(params["starting_after"]) + 1 :]
        size = min(int(params.get("limit", 10)), self.page_size)
        return {"object": "list", "url": f"/v1/{path}", "data": found[:size], "has_more": len(found) > size}


class Refusal(Exception):
    def __init__(self, status, message, kind="invalid_request_error", code=None):
        self.status, self.error = status, {"type": kind, "message": message, "code": code}


async def settled(hold):
    """Wait until the hold has acted on every event that it has stored."""

    async def idle():
        return not await hold.app.billing.payments.inbox.waiting()

    await eventually(idle)


def _nested(pairs):
    """`a[0][b]=c` becomes {"a": {"0": {"b": "c"}}}."""
    root = {}
    for key, value in pairs:
        *parents, last = re.findall(r"[^\[\]]+", key)
        node = root
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    return root


def _operation(verb, path):
    """The kind of object that a request is about, the SDK's name for the action, and the object's id if any."""
    found = re.fullmatch(rf"({'|'.join(_KINDS)})(?:/(\w+))?(?:/(\w+))?", path)
    if found is None:
        raise Refusal(404, f"Unrecognized request URL ({verb}: /v1/{path}).")
    collection, name, action = found.groups()
    actions = (
        {"GET": "retrieve", "POST": "update", "DELETE": "cancel"}
        if name
        else {"GET": "list", "POST": "create"}
    )
    return _KINDS[collection], action or actions[verb], name
