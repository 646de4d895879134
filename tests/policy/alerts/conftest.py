import pytest

from tests.support.receivers import MailReceiver, WebhookReceiver


@pytest.fixture
async def hooks():
    async with WebhookReceiver() as receiver:
        yield receiver


@pytest.fixture
async def mailbox(tmp_path):
    async with MailReceiver(tmp_path) as receiver:
        yield receiver
