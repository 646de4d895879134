"""Webhooks, signed by the Standard Webhooks scheme. Each attempt has a new timestamp and the same body."""

import orjson

from hold.base.clock import SECOND, Clock, format_instant, to_datetime
from hold.base.did import Did
from hold.base.quantities import NO_TIME
from hold.policy.alerts.model import SEND_TIMEOUT, Destination, Message, Undelivered
from hold.protocol.identity.outbound import Outbound, OutboundError

_GONE = 410


class WebhookSender:
    def __init__(self, outbound: Outbound, clock: Clock, hold_did: Did) -> None:
        self._outbound = outbound
        self._clock = clock
        self._hold_did = hold_did

    async def send(self, destination: Destination, message: Message) -> None:
        body = self._body(message)
        try:
            reply = await self._outbound.request(
                "POST",
                destination.address,
                headers=self._headers(destination.secret or "", message.id, body),
                body=body,
                timeout=SEND_TIMEOUT,
                trusted=destination.trusted,
            )
        except OutboundError as error:
            raise Undelivered(str(error), temporary=error.temporary) from None
        if not 200 <= reply.status < 300:
            # Users can read this error, so it omits the reply's body, which could echo a confirmation code.
            wait = reply.headers.get("Retry-After", "")
            raise Undelivered(
                f"the receiver answered with status {reply.status}",
                temporary=reply.status != _GONE,
                retry_after=int(wait) * SECOND if wait.isdecimal() and len(wait) < 10 else NO_TIME,
            )

    def _body(self, message: Message) -> bytes:
        return orjson.dumps(
            {
                "type": message.alert.kind,
                "timestamp": format_instant(message.created_at),
                "hold": self._hold_did,
                "summary": message.alert.summary,
                "data": message.alert.data,
            }
        )

    def _headers(self, secret: str, alert_id: str, body: bytes) -> dict[str, str]:
        from standardwebhooks import Webhook

        now = self._clock.now()
        return {
            "Content-Type": "application/json",
            "webhook-id": alert_id,
            "webhook-timestamp": str(now // SECOND),
            "webhook-signature": Webhook(secret).sign(alert_id, to_datetime(now), body),
        }
