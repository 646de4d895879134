import pytest
from pydantic import ValidationError

from hold.base.errors import SetupError
from hold.settings.alerts import AlertSettings
from tests.policy.alerts.helpers import by_mail, raise_alert, settled
from tests.support.engines import on_sqlite
from tests.support.receivers import SECRET, MailReceiver

HEADERS = {"From", "To", "Subject", "Date", "Message-ID", "Auto-Submitted"}
MIME_HEADERS = {"Content-Type", "Content-Transfer-Encoding", "MIME-Version"}


@on_sqlite
@pytest.mark.parametrize("security", ["starttls", "tls", "none"])
async def test_each_kind_of_server_gets_the_mail(start_hold, tmp_path, security):
    async with MailReceiver(tmp_path, security) as mailbox:
        await raise_alert(await start_hold(alerts=by_mail(mailbox)), "Größe erreicht.", used=7)
        mail = await mailbox.nth(1)
    assert mail["Subject"].endswith("] Größe erreicht.")
    assert "    used: 7" in mail.get_content().splitlines()
    assert mailbox.envelopes[0].rcpt_tos == ["operator@example.test"]


@on_sqlite
@pytest.mark.parametrize(
    ("server", "changes", "cause"),
    [
        ("none", {"security": "starttls"}, "STARTTLS"),
        ("starttls", {"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ("tls", {"ca_file": None}, "CERTIFICATE_VERIFY_FAILED"),
        ("starttls", {"host": "localhost"}, "mismatch"),
        ("starttls", {"password": "mistaken"}, "535"),
    ],
)
async def test_mail_waits_for_a_server_that_it_can_trust(start_hold, tmp_path, server, changes, cause):
    async with MailReceiver(tmp_path, server) as mailbox:
        hold = await start_hold(alerts=by_mail(mailbox, **changes))
        await raise_alert(hold)
        [item] = await settled(hold)
    assert (item["status"], mailbox.received) == ("pending", [])
    assert cause in item["error"]


@on_sqlite
@pytest.mark.parametrize(("reply", "status"), [("550 no such user", "failed"), ("450 not now", "pending")])
async def test_a_refused_address(start_hold, mailbox, reply, status):
    hold = await start_hold(alerts=by_mail(mailbox))
    mailbox.recipient_reply = reply
    await raise_alert(hold)
    [item] = await settled(hold)
    assert (item["status"], item["error"]) == (status, f"the mail server refused the address: {reply}")


async def test_names_stay_text(start_hold, hooks, mailbox):
    hold = await start_hold(alerts=hooks.settings | by_mail(mailbox))
    names = {
        "a\r\nBcc: b@example.test\r\n\r\n.\r\nc": r"a\r\nBcc: b@example.test\r\n\r\n.\r\nc",
        "<b>a</b>\x00\u2028\x1b[2J": r"<b>a</b>\x00\u2028\x1b[2J",
        "=?utf-8?q?a=0D=0ABcc:_b@example.test?=": "=?utf-8?q?a=0D=0ABcc:_b@example.test?=",
        "é" * 3000: "é" * 3000,
    }
    for number, (name, shown) in enumerate(names.items(), start=1):
        await raise_alert(hold, name, pool=name)
        mail = await mailbox.nth(number)
        assert set(mail) == HEADERS | MIME_HEADERS
        assert mail.get_content_type() == "text/plain"
        assert mail["Subject"].isprintable() and shown[2:50] in mail["Subject"]
        assert mail.get_content().splitlines()[1:4] == [
            f"The hold reports: {shown}",
            f"    pool: {shown}",
            "",
        ]
        assert mailbox.envelopes[-1].rcpt_tos == ["operator@example.test"]
        assert (await hooks.nth(number)).verified()["data"] == {"pool": name}


@on_sqlite
async def test_an_unreadable_ca_file_stops_the_start(start_hold, mailbox, tmp_path):
    with pytest.raises(SetupError, match=r"alerts\.smtp\.ca_file"):
        await start_hold(alerts=by_mail(mailbox, ca_file=str(tmp_path / "absent.pem")))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"webhook_url": "https://example.test"}, "needs webhook_secret"),
        ({"webhook_url": "example.test", "webhook_secret": SECRET}, "expected a URL"),
        ({"webhook_secret": "whsec_not base64, though it is long enough"}, "in base64"),
        ({"webhook_secret": "whsec_AAAA"}, "at least 16 bytes"),
        ({"email": "a@example.test"}, "needs a mail server"),
        ({"smtp": {"host": "mail.test"}}, "set sender"),
        ({"smtp": {"username": "a"}}, "both username and password"),
        ({"smtp": {"username": "a", "password": "b", "security": "none"}}, "only over TLS"),
        ({"thresholds": [101]}, "100"),
        ({"operator_thresholds": [0]}, "1"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        AlertSettings.model_validate(settings)
