import pytest

from tests.support.receivers import MailReceiver


@pytest.fixture
async def mailbox(tmp_path):
    async with MailReceiver(tmp_path) as receiver:
        yield receiver
