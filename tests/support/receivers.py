"""Receivers of alerts on loopback: a webhook endpoint, and an SMTP server with TLS."""

import asyncio
import email
import email.policy
import json
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from aiohttp import web
from aiosmtpd.smtp import SMTP, AuthResult
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from standardwebhooks import Webhook

from tests.support.harness import eventually

SECRET = "whsec_" + "c2VjcmV0" * 4


@dataclass(frozen=True)
class Hook:
    path: str
    headers: dict
    body: bytes

    @property
    def id(self):
        return self.headers["webhook-id"]

    @property
    def json(self):
        return json.loads(self.body)

    def verified(self, secret=SECRET):
        """The body, if the library accepts it. It wants a timestamp within five minutes of the real time."""
        return Webhook(secret).verify(self.body, self.headers)


class _Receiver:
    """Records what comes into `received`, and then holds its answer back while `answering` is clear."""

    def __init__(self):
        self.received = []
        self.answering = asyncio.Event()
        self.answering.set()

    async def nth(self, number):
        """Waits for the message with this number, counting from 1."""
        await eventually(lambda: len(self.received) >= number)
        return self.received[number - 1]


class WebhookReceiver(_Receiver):
    """Answers with `status` and `headers`. `settings` is the `alerts` section for the operator."""

    def __init__(self):
        super().__init__()
        self.status, self.headers = 204, {}

    async def __aenter__(self):
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None))
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}/hook"
        self.settings = {"webhook_url": self.url, "webhook_secret": SECRET}
        return self

    async def __aexit__(self, *_):
        self.answering.set()
        await self._runner.cleanup()

    async def _handle(self, request):
        body, status = await request.read(), self.status
        self.received.append(Hook(request.path, dict(request.headers), body))
        await self.answering.wait()
        return web.Response(status=status, headers=self.headers, body=body if status >= 400 else None)


class MailReceiver(_Receiver):
    """Wants TLS and a password, unless `security` is none. `settings` is the `alerts.smtp` section."""

    def __init__(self, folder, security="starttls"):
        super().__init__()
        self.recipient_reply = "250 OK"
        self.envelopes = []
        self._security, self._ca_file = security, folder / f"smtp-{security}.pem"

    async def __aenter__(self):
        context = _self_signed(self._ca_file)
        starttls, implicit = self._security == "starttls", self._security == "tls"

        def session():
            return SMTP(
                self,
                hostname="localhost",
                tls_context=context if starttls else None,
                require_starttls=starttls,
                auth_require_tls=not implicit,  # aiosmtpd counts only STARTTLS as TLS
                authenticator=_check_password,
            )

        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(session, "127.0.0.1", 0, ssl=context if implicit else None)
        self.settings = {
            "host": "127.0.0.1",
            "port": self._server.sockets[0].getsockname()[1],
            "security": self._security,
            "sender": "hold@hold.test",
        }
        if self._security != "none":
            self.settings |= {"ca_file": str(self._ca_file), "username": "hold", "password": "letmein"}
        return self

    async def __aexit__(self, *_):
        self.answering.set()
        self._server.close()

    async def handle_RCPT(self, _server, session, envelope, address, _options):
        if self._security != "none" and not session.authenticated:
            return "530 5.7.0 Authentication required"
        if self.recipient_reply.startswith("250"):
            envelope.rcpt_tos.append(address)
        return self.recipient_reply

    async def handle_DATA(self, _server, _session, envelope):
        self.envelopes.append(envelope)
        self.received.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        await self.answering.wait()
        return "250 OK"


def _check_password(_server, _session, _envelope, _mechanism, given):
    return AuthResult(success=(given.login, given.password) == (b"hold", b"letmein"), handled=False)


def _self_signed(path):
    """Writes a certificate for 127.0.0.1 to `path`, and returns a server's context that uses it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test mail server")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, key_path = serialization.Encoding.PEM, path.with_suffix(".key")
    path.write_bytes(certificate.public_bytes(pem))
    key_path.write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(path, key_path)
    return context
