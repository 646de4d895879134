"""E-mail by SMTP. Messages are plain text, and no value in one can start a line or a header.

Unless `security` is none, nothing is sent before TLS is up and the server's certificate is verified.
"""

import asyncio
import ssl
from contextlib import suppress
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import format_datetime

from yarl import URL

from hold.base.clock import SECOND, to_datetime
from hold.base.errors import SetupError
from hold.policy.alerts.addresses import is_ip_address
from hold.policy.alerts.letters.rendering import render
from hold.policy.alerts.model import SEND_TIMEOUT, Destination, Message, Undelivered
from hold.settings.alerts import SmtpSettings

_MAX_SUBJECT_LENGTH = 160
_QUIT_SECONDS = 1


class MailSender:
    def __init__(self, settings: SmtpSettings, hold_url: str) -> None:
        self._settings = settings
        self._hold_url = hold_url
        self._hold_host = URL(hold_url).raw_host or ""
        self._tls = _tls_context(settings) if settings.host and settings.security != "none" else None

    async def send(self, destination: Destination, message: Message) -> None:
        import aiosmtplib

        settings = self._settings
        if not settings.host or not settings.sender:
            raise Undelivered("this hold has no mail server", temporary=False)
        client = aiosmtplib.SMTP(
            hostname=settings.host,
            port=settings.server_port,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            local_hostname=_greeting_name(self._hold_host),
            use_tls=settings.security == "tls",
            start_tls=settings.security == "starttls",
            tls_context=self._tls,
        )
        mail = compose(message, settings.sender, destination.address, self._hold_url)
        try:
            async with asyncio.timeout(SEND_TIMEOUT / SECOND - _QUIT_SECONDS):
                await client.connect()
                await client.sendmail(settings.sender, [destination.address], mail.as_bytes())
            with suppress(aiosmtplib.SMTPException, OSError):  # the message has been accepted
                await client.quit(timeout=_QUIT_SECONDS)
        except aiosmtplib.SMTPRecipientsRefused as error:
            [refusal] = error.recipients
            cause = f"the mail server refused the address: {refusal.code} {refusal.message}"
            raise Undelivered(cause, temporary=refusal.code < 500) from None
        except (aiosmtplib.SMTPException, OSError) as error:
            # Even a wrong password is temporary: the operator can put it right before the attempts run out.
            cause = str(error) or "it did not answer in time"
            raise Undelivered(f"the mail server cannot be used: {cause}", temporary=True) from None
        finally:
            client.close()


def compose(message: Message, sender: str, recipient: str, hold_url: str) -> EmailMessage:
    news, text = render(message, hold_url)
    mail = EmailMessage(SMTP.clone(cte_type="7bit"))
    mail["From"], mail["To"] = sender, recipient
    # Mail readers decode =?...?= in a header, and a user's text could hide a line break in that encoding.
    subject = f"[{URL(hold_url).raw_host}] {news}".replace("=?", "= ?")
    mail["Subject"] = (
        subject if len(subject) <= _MAX_SUBJECT_LENGTH else subject[:_MAX_SUBJECT_LENGTH] + "..."
    )
    mail["Date"] = format_datetime(to_datetime(message.created_at))
    mail["Message-ID"] = f"<{message.id}@{sender.partition('@')[2]}>"
    mail["Auto-Submitted"] = "auto-generated"
    mail.set_content(text)
    return mail


def _greeting_name(host: str) -> str:
    """SMTP writes an IP address in brackets."""
    return f"[{'IPv6:' if ':' in host else ''}{host}]" if is_ip_address(host) else host


def _tls_context(settings: SmtpSettings) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise SetupError(
            f"alerts.smtp.ca_file: {settings.ca_file} cannot be read as PEM certificates: {error.strerror}"
        ) from None
