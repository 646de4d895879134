"""A user's e-mail address for alerts, set in the console and proved through a real mail server."""

import re

import pytest

from tests.server.console.surfer import sign_in
from tests.support.receivers import MailReceiver

ALERTS = "/account/alerts"
ADDRESS = "ada@example.test"


@pytest.fixture
async def mailbox(tmp_path):
    async with MailReceiver(tmp_path) as receiver:
        yield receiver


@pytest.fixture
async def surfer(mailbox, start_hold):
    hold = await start_hold(alerts={"smtp": mailbox.settings})
    return await sign_in(await hold.member())


def actions(page):
    return {form.value("do") for form in page.forms}


async def ask_for_code(surfer, mailbox):
    """Returns the page that follows, and the code in the mail."""
    page = await surfer.do(ALERTS, "set-email", address=ADDRESS)
    [code] = re.findall(r"code: (\d+)", (await mailbox.nth(1)).get_content())
    return page, code


async def test_an_address_is_confirmed_by_its_mailed_code_and_gets_a_test_alert(surfer, mailbox):
    page, code = await ask_for_code(surfer, mailbox)
    assert f"{ADDRESS} Waiting for its code" in page.text
    assert "test" not in actions(page)
    assert code not in (await surfer.get(ALERTS)).source

    wrong_code = code[:-1] + str((int(code[-1]) + 1) % 10)
    page = await surfer.do(page, "confirm-email", code=wrong_code)
    assert page.errors == {"code": "That is not the code; tries left: 4."}
    assert f"{ADDRESS} Waiting for its code" in page.text

    page = await surfer.do(page, "confirm-email", code=code)
    assert f"{ADDRESS} Confirmed" in page.text
    assert "confirm-email" not in actions(page)

    page = await surfer.do(page, "test")
    assert "This is a test alert." in (await mailbox.nth(2))["Subject"]
    assert [envelope.rcpt_tos for envelope in mailbox.envelopes] == [[ADDRESS]] * 2
    assert "This is a test alert." in page.rows[0]


@pytest.mark.parametrize("typed", ["nobody", '"><b id="typed">Ada</b> &amp; <ada@example.test>'])
async def test_a_bad_address_is_that_fields_error_and_stays_as_typed(surfer, typed):
    page = await surfer.do(ALERTS, "set-email", address=typed)
    assert [field["id"] for field in page.find("input", **{"aria-invalid": "true"})] == ["set-email-address"]
    assert "one bare e-mail address" in page.errors["address"]
    assert page.form("set-email").value("address") == typed
    assert page.form("set-webhook").value("address") == ""
    assert page.find("b", id="typed") == []
    assert "confirm-email" not in actions(await surfer.get(ALERTS))


async def test_an_address_is_removed_only_once_the_user_agrees(surfer, mailbox):
    page, code = await ask_for_code(surfer, mailbox)
    asking = await surfer.do(await surfer.do(page, "confirm-email", code=code), "remove-email")
    assert "Remove this address?" in asking.text
    assert f"{ADDRESS} Confirmed" in (await surfer.get(ALERTS)).text

    page = await surfer.confirm(asking)
    assert "The address is removed." in page.text and ADDRESS not in page.text
    assert actions(page) & {"set-email", "remove-email", "test"} == {"set-email"}


async def test_a_hold_with_no_mail_server_offers_only_the_webhook(hold):
    page = await (await sign_in(await hold.member())).get(ALERTS)
    assert actions(page) & {"set-email", "set-webhook"} == {"set-webhook"}
    assert "This hold sends no e-mail" in page.text
