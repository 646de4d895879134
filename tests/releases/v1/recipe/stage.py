"""The release's hold, among loopback stand-ins for everything that it talks to."""

import json
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.directory import Directory
from tests.support.harness import Harness, loopback_config, merged
from tests.support.receivers import MailReceiver, WebhookReceiver
from tests.support.stripe import StripeStandIn
from tests.support.user_pds import StandInPds
from tests.web.authority import Authority

CONFIG = json.loads((Path(__file__).parents[1] / "config.json").read_text())


@dataclass(frozen=True)
class Stage:
    hold: Harness
    pds: StandInPds
    authority: Authority
    stripe: StripeStandIn
    hooks: WebhookReceiver
    mailbox: MailReceiver


@asynccontextmanager
async def staged(work, clock, database_url=None):
    work.mkdir()
    async with (
        Directory() as directory,
        StandInPds() as pds,
        Authority(directory) as authority,
        StripeStandIn(clock) as stripe,
        WebhookReceiver() as hooks,
        MailReceiver(work, security="none") as mailbox,
    ):
        addresses = {
            "database": {"url": database_url},
            "identity": {"handle_resolver": authority.url},
            "billing": {"stripe_api_base": stripe.url},
            "alerts": hooks.settings | {"smtp": mailbox.settings},
        }
        config = merged(merged(CONFIG, loopback_config(work / "data", directory.url)), addresses)
        hold = Harness(config, clock, directory)
        try:
            yield Stage(await hold.start(), pds, authority, stripe, hooks, mailbox)
        finally:
            await hold.stop()
