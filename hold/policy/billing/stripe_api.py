"""Every call to Stripe, through its SDK. Objects come back as plain JSON, and faults as the hold's errors."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import aiohttp
import orjson

from hold.base.did import Did
from hold.base.errors import BadRequest, SetupError, Unavailable
from hold.policy.billing.offers import Offer
from hold.policy.billing.statement import Objects, offer_metadata
from hold.policy.billing.views import Json

# Fixed here, so that a newer SDK does not change the shape of the objects.
_API_VERSION = "2026-11-18.endive"
_TIMEOUT_SECONDS = 20
_PAGE = 100


class Missing(BadRequest):
    """Stripe has no such object in the account and mode (test or live) that the secret key belongs to."""

    @property
    def is_in_test_mode(self) -> bool:
        """Stripe says so to a live key of the same account. It may not say so of a sandbox's object."""
        return "exists in test mode" in self.message


class Denied(Unavailable):
    """The secret key is wrong, or is a restricted one that lacks a right."""


class StripeApi:
    def __init__(
        self, key: str, webhook_secret: str, api_base: str | None, may_change: asyncio.Event
    ) -> None:
        """While `may_change` is clear, Stripe is only read."""
        try:
            import stripe
        except ImportError:
            raise SetupError(
                "billing.stripe_secret_key needs Stripe's SDK, which is hold's `stripe` extra"
            ) from None
        stripe.enable_telemetry = False
        # At lower levels the SDK logs each URL, and those contain the ids of customers and payments.
        logging.getLogger("stripe").setLevel(logging.WARNING)
        self.is_live = key.startswith(("sk_live_", "rk_live_"))
        self.key_digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        self._sdk = stripe
        self._may_change = may_change
        self._webhook_secret = webhook_secret
        self._http = stripe.AIOHTTPClient(aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS))
        self._v1 = stripe.StripeClient(
            key,
            base_addresses={"api": api_base or stripe.DEFAULT_API_BASE},
            stripe_version=_API_VERSION,
            http_client=self._http,
            max_network_retries=0,
        ).v1

    async def close(self) -> None:
        await self._http.close_async()  # type: ignore[no-untyped-call]

    def verified_event(self, body: bytes, signature: str | None) -> Any:
        sdk = self._sdk
        try:
            sdk.WebhookSignature.verify_header(
                body, signature, self._webhook_secret, sdk.Webhook.DEFAULT_TOLERANCE
            )
        except (
            sdk.SignatureVerificationError,
            UnicodeError,
            TypeError,
        ):  # the last two: text that is not ASCII
            raise BadRequest(
                "InvalidSignature",
                "Stripe-Signature is absent, more than five minutes old, "
                "or not made for this body with billing.stripe_webhook_secret",
            ) from None
        try:
            return orjson.loads(body)
        except orjson.JSONDecodeError:
            raise BadRequest("InvalidRequest", "the body is not valid JSON") from None

    async def create_customer(self, hold: Did, user: Did) -> Json:
        metadata: dict[str, str] = {"hold": hold, "hold_user": user}
        return await self._change(self._v1.customers.create_async, {"metadata": metadata})

    async def customer(self, customer: str) -> Json | None:
        """None if it belongs to another account or mode."""
        try:
            return await self.require_customer(customer)
        except Missing:
            return None

    async def require_customer(self, customer: str) -> Json:
        """A deleted one has only the field `deleted`."""
        return await self._one(self._v1.customers.retrieve_async(customer))

    async def customer_of_charge(self, charge: str) -> str | None:
        try:
            return (await self._one(self._v1.charges.retrieve_async(charge))).get("customer")
        except Missing:
            return None

    async def checkout_url(self, customer: str, offer: Offer, currency: str, return_url: str) -> str:
        price: Json = {
            "currency": currency,
            "unit_amount": offer.price,
            "product_data": {"name": offer.title},
        }
        params: Any = {
            "mode": "subscription" if offer.interval else "payment",
            "customer": customer,
            "line_items": [{"price_data": price, "quantity": offer.quantity}],
            "metadata": offer_metadata(offer),
            # New accounts have it on. It needs a tax code, and makes Stripe the seller in the operator's place.
            "managed_payments": {"enabled": False},
            "success_url": return_url,
            "cancel_url": return_url,
        }
        if offer.interval:
            price["recurring"] = {"interval": offer.interval}
            params["subscription_data"] = {"metadata": offer_metadata(offer)}
        return str((await self._change(self._v1.checkout.sessions.create_async, params))["url"])

    async def portal_url(self, customer: str, return_url: str) -> str:
        params = {"customer": customer, "return_url": return_url}
        return str((await self._change(self._v1.billing_portal.sessions.create_async, params))["url"])

    async def open_checkouts(self, customer: str) -> list[Json]:
        return await self._all(self._v1.checkout.sessions, customer=customer, status="open")

    async def expire_checkout(self, session: str) -> None:
        await self._change(self._v1.checkout.sessions.expire_async, session)

    async def cancel_subscription(self, subscription: str) -> None:
        await self._change(self._v1.subscriptions.cancel_async, subscription)

    async def stop_renewal(self, subscription: str) -> None:
        await self._change(self._v1.subscriptions.update_async, subscription, {"cancel_at_period_end": True})

    async def resume_renewal(self, subscription: str, *, ends_by_date: bool) -> None:
        params = {"cancel_at": ""} if ends_by_date else {"cancel_at_period_end": False}
        await self._change(self._v1.subscriptions.update_async, subscription, params)

    async def refund(self, charge: str) -> None:
        """Gives back all that is left of it. It is safe to repeat."""
        try:
            await self._change(self._v1.refunds.create_async, {"charge": charge})
        except BadRequest:
            if not (await self._one(self._v1.charges.retrieve_async(charge)))["refunded"]:
                raise

    async def objects_of(self, customer: str) -> Objects:
        """Payments are read before their charges, so none is seen without its refunds."""
        v1 = self._v1
        subscriptions = await self._all(v1.subscriptions, customer=customer, status="all")
        sessions = await self._all(v1.checkout.sessions, customer=customer, status="complete")
        invoices = await self._all(v1.invoices, customer=customer, expand=["data.payments"])
        charges = await self._all(v1.charges, customer=customer)
        disputes = []
        for charge in charges:
            if charge["disputed"]:
                disputes += await self._all(v1.disputes, charge=charge["id"])
        return Objects(subscriptions, sessions, invoices, charges, disputes)

    async def events(self, types: Sequence[str], since_seconds: int) -> list[Json]:
        return await self._all(self._v1.events, types=list(types), created={"gte": since_seconds})

    async def _change(self, method: Callable[..., Awaitable[Any]], *arguments: Any) -> Json:
        if not self._may_change.is_set():
            raise Unavailable(
                "NotAdopted", "payments wait until the operator has adopted this hold's database"
            )
        return await self._one(method(*arguments))

    async def _one(self, request: Awaitable[Any]) -> Json:
        with self._faults():
            found: Json = (await request).to_dict()
        return found

    async def _all(self, service: Any, **params: Any) -> list[Json]:
        with self._faults():
            first = await service.list_async({**params, "limit": _PAGE})
            return [item.to_dict() async for item in first.auto_paging_iter()]

    @contextmanager
    def _faults(self) -> Iterator[None]:
        """Turn the SDK's errors into the hold's.

        The message of an Unavailable is logged, so it leaves out Stripe's own text, which can identify a payment.
        """
        try:
            yield
        except self._sdk.InvalidRequestError as error:
            kind = Missing if error.code == "resource_missing" else BadRequest
            raise kind("StripeRefused", f"Stripe refused: {error.user_message}") from None
        except (self._sdk.AuthenticationError, self._sdk.PermissionError):
            raise Denied("StripeUnavailable", "Stripe does not accept billing.stripe_secret_key") from None
        except (self._sdk.StripeError, aiohttp.ClientError, TimeoutError) as error:
            message = f"Stripe cannot be used just now ({type(error).__name__})"
            raise Unavailable("StripeUnavailable", message) from None
