"""Whether relays can follow the hold, and what each configured one says of it."""

import asyncio
from contextlib import suppress

from hold.app import hold_did
from hold.base.clock import Clock
from hold.base.did import Did
from hold.base.errors import HoldError, SetupError
from hold.base.text import counted
from hold.ops.diagnosis import Diagnosis, failed, passed, warned
from hold.ops.local import NoHold, existing_database, opened_store
from hold.protocol.identity.outbound import Outbound, OutboundError
from hold.protocol.identity.ports import port_fault, port_remedy
from hold.protocol.repo.keys import PrivateKey
from hold.records.ownership.copies import is_copy
from hold.records.ownership.service import StorageOwnership
from hold.records.pds.head import Head, read_head
from hold.records.pds.revs import REMEDY, future_rev_fault
from hold.records.relays.client import ACTIVE, BANNED, NOT_FOUND, HostStatus, RelayClient, RepoStatus
from hold.settings import Settings

_ASKS_AGAIN = (
    "A running hold asks it again within five minutes. "
    "If this lasts, see the `firehose` line, and the hold's log for the relay's refusal."
)
_ASK_OPERATOR = "Only the relay's operator can change that."
_HOST_FAULTS = {
    NOT_FOUND: ("has never crawled this hold, so no AppView learns of it there", _ASKS_AGAIN),
    "offline": ("could not reach this hold, and has stopped trying", _ASKS_AGAIN),
    "idle": ("has stopped reading this hold's events", _ASKS_AGAIN),
    "throttled": (
        "delays this hold's events, because there are too many",
        "Ask its operator for a higher limit.",
    ),
}


async def try_relays(settings: Settings, clock: Clock, key: PrivateKey | None) -> list[Diagnosis]:
    urls = list(dict.fromkeys(settings.server.relays))
    is_quiet = bool(urls) and await _awaits_adoption(settings, clock, key)
    # The relays answer first, so that a busy hold's head cannot seem to be behind them.
    outbound, did = Outbound(allow_private=settings.identity.allow_private), hold_did(settings)
    clients = [RelayClient(outbound, url, settings.server.url) for url in urls if not is_quiet]
    try:
        answers = await asyncio.gather(*(_ask(client, did) for client in clients))
    finally:
        await outbound.close()
    head, is_new = None, False
    try:
        async with existing_database(settings) as db:
            head = await read_head(db)
    except (SetupError, HoldError) as error:  # The line about the database says what is wrong.
        is_new = isinstance(error, NoHold)
    found = _try_port(settings, did, is_new=is_new)
    if head and (fault := future_rev_fault(head.rev, clock.now())):
        found.append(warned("rev", fault, REMEDY))
    if is_quiet:
        fix = "In a drill, leave it so. Otherwise see the `ownership` line."
        found.append(warned("relay", "no relay was asked, because this database has not been adopted", fix))
    elif not urls:
        found.append(
            passed("relay", "server.relays names none; an AppView lists only a hold that a relay crawls")
        )
    for client, answer in zip(clients, answers, strict=True):
        if isinstance(answer, OutboundError):
            fix = "Check server.relays, and that this machine can reach the relay."
            found.append(warned("relay", f"{client.url} could not be asked: {answer}", fix))
        else:
            found.append(_explain(client.url, *answer, head))
    return found


async def _awaits_adoption(settings: Settings, clock: Clock, key: PrivateKey | None) -> bool:
    with suppress(SetupError, HoldError):  # The lines about the database and storage say what is wrong.
        async with existing_database(settings) as db:
            if await is_copy(db):
                return True
            if key:
                async with opened_store(settings, key, clock) as store:
                    return not (await StorageOwnership(db, store, clock).look()).may_act_outside
    return False


def _try_port(settings: Settings, did: Did, *, is_new: bool) -> list[Diagnosis]:
    if not (fault := port_fault(settings.server.url, did)):
        return []
    is_refused = is_new and settings.database.did is None
    return [(failed if is_refused else warned)("port", fault, port_remedy(did, did_is_fixed=not is_refused))]


async def _ask(client: RelayClient, did: Did) -> tuple[HostStatus | None, RepoStatus | None] | OutboundError:
    try:
        host = await client.host_status()
        return host, await client.repo_status(did) if host and host.status == ACTIVE else None
    except OutboundError as error:
        return error


def _explain(url: str, host: HostStatus | None, repo: RepoStatus | None, head: Head | None) -> Diagnosis:
    if host is None:
        fix = (
            "Some relays lack that method, and some refuse it for a host that they have not crawled. "
            "Check that the URL is a relay's, and look for its refusals in the hold's log."
        )
        return warned("relay", f"{url} gives no status for this hold", fix)
    if host.status == BANNED:
        return failed("relay", f"{url} has banned this hold", _ASK_OPERATOR)
    if head and host.seq > head.seq:
        message = f"{url} has read up to event {host.seq}, but this database ends at {head.seq}, so it reads no more"
        fix = "The database is from an earlier time. A running hold moves `seq` past the relay's within minutes."
        return warned("relay", message, fix)
    if host.status != ACTIVE:
        meaning, fix = _HOST_FAULTS.get(host.status, (f"gives the status {host.status!r}", _ASK_OPERATOR))
        return warned("relay", f"{url} {meaning}", fix)
    if repo and repo.status == NOT_FOUND:
        fix = "It must be able to resolve the hold's DID to this URL and key: see the lines about the DID."
        return warned("relay", f"{url} has agreed to crawl this hold, but has taken none of its events", fix)
    if repo and repo.status != ACTIVE:
        return failed(
            "relay", f"{url} drops the hold's commits, as its repo is {repo.status!r}", _ASK_OPERATOR
        )
    if head and repo and host.seq == head.seq and repo.rev < head.rev:
        fix = "It refuses a rev from the future and a signature by another key: check the clock and the DID's document."
        return warned("relay", f"{url} has read the hold's latest commit, but has not accepted it", fix)
    if head and 0 < host.seq < head.pruned_seq:  # `seq` may have jumped, so the difference is no count.
        return warned("relay", f"{url} has read none of the events in the log", _ASKS_AGAIN)
    progress = (
        f", and is {counted(head.seq - host.seq, 'event')} behind" if head and 0 < host.seq < head.seq else ""
    )
    return passed("relay", f"{url} follows this hold{progress}")
