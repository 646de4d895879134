"""Reconciliation, against a stand-in PDS that can misbehave."""

import asyncio
from dataclasses import replace
from email.utils import formatdate

import pytest
from aiohttp import web

from hold.base.clock import DAY, HOUR, SECOND
from hold.base.digest import digest_of
from hold.records.ledger.model import UNNAMED_MANIFEST
from tests.images.gc.helpers import blob, doubted, explain, kept, previewed_gc, record_layers, unreported_push
from tests.support.callers import Image
from tests.support.engines import on_sqlite
from tests.support.harness import eventually, merged

OTHER_HOLD = "did:web:other.test"


@pytest.fixture
def config(config):
    """No trash, so that a manifest's blobs go as soon as reconciliation has removed it and their grace is over."""
    return merged(config, {"gc": {"trash": "0s"}})


def outcome(report):
    """The counts that are not zero, without the number of users."""
    return {name: count for name, count in report["reconciled"].items() if count and name != "users"}


def answering(body):
    async def answer(_):
        return web.Response(text=body) if isinstance(body, str) else web.json_response(body)

    return answer


async def test_lost_notifications_are_recorded_from_every_page_even_over_the_limit(hold, pds, user):
    images = [await unreported_push(user, blob()) for _ in range(5)]
    for image in images:
        pds.put(user, image, repository="team/app")
    pds.page_size = 2
    await hold.restart(quota={"default_limit": "250"})
    report = await previewed_gc(hold)
    assert (outcome(report), report["deletedBlobs"]) == ({"recorded": 5}, 0)
    quota = await user.quota()
    assert (quota["used"], quota["limit"], quota["pending"]) == (500, 250, 0)
    assert {record["value"]["repository"] for record in await hold.records("manifest")} == {"team/app"}

    head = await hold.head()
    assert (outcome(await hold.gc()), await hold.head()) == ({}, head)


@on_sqlite
async def test_a_record_is_ours_by_any_name_that_this_hold_has_had(hold, pds, user):
    await hold.restart(server={"previous_ids": ["did:web:old.test", "https://older.test:8443"]})
    url = hold.settings.server.url
    ours = [
        {"holdDid": hold.did.replace("%3A", ":")},
        {"holdEndpoint": f"{url}/"},
        {"holdDid": "did:web:old.test"},
        {"holdEndpoint": "https://old.test"},
        {"holdDid": "did:web:older.test%3A8443"},
    ]
    not_ours = [
        {"holdDid": OTHER_HOLD},
        {"holdDid": OTHER_HOLD, "holdEndpoint": url},
        {"holdEndpoint": "https://older.test"},
        {"holdDid": ""},
    ]
    needed = set()
    for names in ours + not_ours:
        image = await unreported_push(user, blob())
        pds.put(user, image, **names)
        needed.update(image.blobs if names in ours else ())
    assert outcome(await previewed_gc(hold)) == {"recorded": len(ours)}
    assert (await hold.stored()).keys() == needed


@on_sqlite
async def test_a_manifest_is_not_recorded_without_its_blobs_or_for_someone_who_may_not_write(hold, pds, user):
    incomplete = Image.of(blob(), blob())
    await user.upload(incomplete.config)
    await user.upload(incomplete.layers[0])
    pds.put(user, incomplete)
    reader = await hold.member(hold.stranger(pds=pds.url))
    pds.put(reader, await unreported_push(reader, blob()))
    await hold.member(reader, permissions=["blob:read"])
    assert outcome(await previewed_gc(hold)) == {"skipped": 1}
    assert (await hold.records("manifest"), await hold.stored()) == ([], {})


@pytest.mark.parametrize("names", [{}, {"holdDid": OTHER_HOLD}], ids=["this hold", "another hold"])
async def test_an_unknown_config_is_learnt(hold, pds, user, names):
    image = await unreported_push(user, blob())
    await record_layers(user, image)
    await user.upload(blob())
    pds.put(user, image, **names)
    report = await previewed_gc(hold)
    assert (outcome(report), kept(report)) == ({"recorded": 1}, {"referenced": 2})
    assert ((await hold.stored()).keys(), len(await hold.records("layer"))) == (image.blobs.keys(), 1)


@on_sqlite
async def test_only_old_indirect_manifests_that_the_pds_lacks_are_removed(hold, pds, user):
    gone, listed, moved, renewed = [await user.push(blob()) for _ in range(4)]
    direct = await user.push(blob(), direct=True)
    keyed = await (await hold.member()).push(blob())
    pds.put(user, listed)
    pds.put(user, moved, holdDid=OTHER_HOLD)
    hold.clock.advance(1)
    young = await user.push(blob())
    await user.notify(renewed)
    hold.clock.advance(DAY - 1)

    report = await previewed_gc(hold, graceSeconds=86_400)
    assert (outcome(report), report["reconciled"]["users"], report["deletedBlobs"]) == ({"removed": 1}, 1, 0)
    assert (await explain(hold, digest_of(gone.config)))["reason"] == "grace"
    report = await previewed_gc(hold)
    assert (outcome(report), report["deletedBlobs"]) == ({"removed": 2}, 6)
    assert (await hold.stored()).keys() == (listed.blobs | moved.blobs | direct.blobs | keyed.blobs).keys()
    assert digest_of(young.config) not in await hold.stored()


async def test_a_child_goes_only_with_its_index(hold, pds, user):
    child, index = await user.push(blob()), Image((), b"", digest_of(blob()))
    await user.notify(index, manifest={"manifests": [{"digest": child.digest, "size": 500}]})
    pds.put(user, index, config={})
    report = await previewed_gc(hold)
    assert (outcome(report), report["deletedBlobs"]) == ({}, 0)
    pds.delete(user, index)
    assert outcome(await previewed_gc(hold)) == {"removed": 2}
    assert await hold.stored() == {}


@on_sqlite
async def test_a_former_member_with_records_is_still_read(hold, pds, user):
    await user.push(blob())
    await hold.operator.call("removeCrew", member=user.did)
    assert outcome(await hold.gc()) == {"removed": 1}


@on_sqlite
async def test_a_listing_that_silently_omits_a_record_removes_nothing(hold, pds, user):
    pds.put(user, await user.push(blob()))
    pds.inject(answering({"records": []}), "listRecords")
    assert (outcome(await hold.gc()), await user.used()) == ({}, 100)


@on_sqlite
async def test_a_manifest_pushed_again_while_the_pds_is_read_stays(hold, pds, user):
    image = await user.push(blob())
    hold.clock.advance(HOUR)

    async def push_again(_):
        await user.notify(image)

    pds.inject(push_again, "getRecord")
    assert (outcome(await hold.gc(graceSeconds=60)), await user.used()) == ({}, 100)


@on_sqlite
async def test_a_manifest_deleted_while_the_pds_is_read_is_not_brought_back(hold, pds, user):
    image = await unreported_push(user, blob())
    pds.put(user, image)

    async def delete(_):
        pds.delete(user, image)

    pds.inject(delete, "getRecord")
    assert (outcome(await hold.gc()), await user.used()) == ({}, 0)


@on_sqlite
async def test_a_grace_that_ends_while_others_are_read_does_not_count(hold, pds, user):
    image = await unreported_push(user, blob())

    async def slow_empty_listing(_):
        pds.put(user, image)
        hold.clock.advance(120 * SECOND)
        return web.json_response({"records": []})

    pds.inject(slow_empty_listing, "listRecords", times=1)
    assert (await hold.gc(graceSeconds=60))["deletedBlobs"] == 0
    assert outcome(await hold.gc(graceSeconds=60)) == {"recorded": 1}


def deactivate_during(method):
    def arrange(pds, user):
        async def deactivate(_):
            pds.deactivated.add(user.did)

        pds.inject(deactivate, method, user=user)

    return arrange


def listing(body):
    return lambda pds, user: pds.inject(answering(body), "listRecords", user=user)


FAULTS = {
    "down": lambda pds, user: pds.fail(user=user),
    "second page fails": lambda pds, user: pds.fail("listRecords", user=user, skip=1),
    "no such repo": lambda pds, user: pds.fail("getRepoStatus", 404, "RepoNotFound", user=user),
    "confirmation fails": lambda pds, user: pds.fail("getRecord", user=user),
    "confirmation is a bare 404": lambda pds, user: pds.fail("getRecord", 404, "NotFound", user=user),
    "redirect": lambda pds, user: pds.fail("listRecords", 302, "Moved", {"Location": pds.url}, user=user),
    "asks for a day's wait": lambda pds, user: pds.fail(
        None, 429, "Slow", {"Retry-After": "86400"}, user=user
    ),
    "not JSON": listing("<html>"),
    "no records field": listing({"cursor": ""}),
    "malformed record": listing({"records": [7]}),
    "endless cursor": listing({"records": [], "cursor": "again"}),
    "invalid manifest": lambda pds, user: pds.put(user, Image.of(), layers=[{"digest": "../x"}]),
    "deactivated": lambda pds, user: pds.deactivated.add(user.did),
    "deactivated meanwhile": deactivate_during("listRecords"),
    "unknown DID": lambda pds, user: user.target.directory.documents.pop(user.did),
    "no PDS": lambda pds, user: user.target.directory.register(user.key, did=user.did),
}


@on_sqlite
@pytest.mark.parametrize("fault", FAULTS)
async def test_any_fault_keeps_everything_of_that_user_and_stops_nobody_else(hold, pds, user, fault):
    pds.put(user, await user.push(blob()))
    await user.push(blob())
    await user.delete(await user.push(blob()))
    await user.upload(blob())
    theirs = await hold.stored()
    await (await hold.member(hold.stranger(pds=pds.url))).push(blob())
    FAULTS[fault](pds, user)

    report = await previewed_gc(hold)
    assert (outcome(report), kept(report)["owner-not-reconciled"]) == ({"failed": 1, "removed": 1}, 3)
    [error] = report["errors"]
    assert error.startswith(f"{user.did} was not reconciled, so everything of theirs is kept")
    assert "internal error" not in error
    await hold.gc(reconcile=False)
    assert (await hold.stored(), (await doubted(hold)).keys()) == (theirs, {user.did})


@on_sqlite
@pytest.mark.parametrize("first_run", [{}, {"reconcile": False}], ids=["failed", "skipped"])
async def test_a_layer_found_in_anothers_image_waits_for_its_finders_pds(hold, pds, user, first_run):
    other, layer = await hold.member(), blob()
    theirs = await other.push(layer)
    image = Image.of(config=layer)
    await user.upload_missing(image)
    pds.put(user, image)
    pds.fail()
    await hold.gc(**first_run)
    await other.delete(theirs)
    await hold.gc()
    pds.heal()
    assert outcome(await previewed_gc(hold)) == {"recorded": 1}
    assert (await hold.stored()).keys() == image.blobs.keys()


async def test_a_doubt_ends_when_its_user_leaves(hold, pds, user):
    await user.upload(blob())
    pds.fail()
    assert (await hold.gc())["deletedBlobs"] == 0
    await user.call("deleteUserData")
    assert ((await previewed_gc(hold))["deletedBlobs"], await doubted(hold)) == (1, {})


@on_sqlite
async def test_a_user_who_moved_is_read_at_the_new_pds(hold, pds):
    user = await hold.member(hold.stranger(pds=f"{hold.directory.url}/former"))
    pds.put(user, await unreported_push(user, blob()))
    hold.directory.register(user.key, did=user.did, pds=pds.url)
    assert outcome(await hold.gc()) == {"recorded": 1}


@on_sqlite
async def test_a_pds_without_get_repo_status_is_read(hold, pds, user):
    await user.push(blob())
    pds.fail("getRepoStatus", 501, "MethodNotImplemented")
    assert outcome(await hold.gc()) == {"removed": 1}


@on_sqlite
async def test_a_429_is_waited_out_for_as_long_as_it_asks(hold, pds, user):
    pds.put(user, await unreported_push(user, blob()))
    clock = hold.clock
    clock.advance(-clock.now() % SECOND)
    for wait, headers in [
        (7, lambda: {"Retry-After": "7"}),
        (8, lambda: {"Retry-After": formatdate(clock.now() / SECOND + 8, usegmt=True)}),
        (9, lambda: {"RateLimit-Reset": str(clock.now() // SECOND + 9)}),
        (11, lambda: {"RateLimit-Reset": "11"}),
    ]:
        pds.calls.clear()
        pds.fail("getRepoStatus", 429, "RateLimitExceeded", headers(), times=1)
        run = asyncio.create_task(hold.gc())
        await eventually(lambda wait=wait: clock.now() + wait * SECOND in clock.wake_times)
        assert len(pds.calls) == 1
        clock.advance(wait * SECOND)
        assert (await run)["errors"] == []
    assert await user.used() == 100


@on_sqlite
async def test_a_pds_that_always_says_429_is_given_up_on(hold, pds, user):
    pds.fail(None, 429, "RateLimitExceeded")
    run = asyncio.create_task(hold.gc())
    for seconds in (1, 2, 4, 8):
        await eventually(lambda seconds=seconds: hold.clock.now() + seconds * SECOND in hold.clock.wake_times)
        hold.clock.advance(seconds * SECOND)
    assert "limiting our requests" in (await run)["errors"][0]


@on_sqlite
async def test_no_more_users_are_read_at_once_than_the_setting_allows(start_hold, pds):
    hold = await start_hold(gc={"reconcile_concurrency": 3})
    for _ in range(9):
        await hold.member(hold.stranger(pds=pds.url))
    barrier, most = asyncio.Barrier(3), 0

    async def wait_for_company(_):
        nonlocal most
        await barrier.wait()
        started = sum(method == "getRepoStatus" for method, _ in pds.calls)
        most = max(most, started - len(answered))
        answered.append(True)

    answered = []
    pds.inject(wait_for_company, "listRecords")
    report = await hold.gc()
    assert (report["reconciled"]["users"], report["errors"], most) == (9, [], 3)


@on_sqlite
async def test_one_user_is_reconciled_on_demand_and_one_at_a_time(hold, pds, user):
    await hold.member(hold.stranger(pds=pds.url))
    pds.put(user, await unreported_push(user, blob()))
    await user.push(blob())  # within its grace
    refusals = []

    async def ask_again(_):
        refusals.append((await user.refused("reconcileUser")).kind)

    pds.inject(ask_again, "listRecords", times=1)
    assert (outcome(await user.call("reconcileUser")), await user.used()) == ({"recorded": 1}, 200)
    assert refusals == [(503, "ReconciliationRunning")]
    assert (await hold.stranger(pds=pds.url).refused("reconcileUser")).error == "UserNotFound"
    assert {did for _, did in pds.calls} == {user.did}


@on_sqlite
@pytest.mark.parametrize("cause", ["an old name", "a lost blob", "only its config is learnt"])
async def test_imported_layers_of_no_manifest_stay_until_their_manifest_is_recorded(hold, pds, user, cause):
    image = await unreported_push(user, blob(), blob())
    await record_layers(user, replace(image, digest=UNNAMED_MANIFEST))
    if cause == "a lost blob":
        pds.put(user, replace(image, layers=(*image.layers, blob())))
    else:
        pds.put(user, image, holdEndpoint="https://old.test")
    if cause == "only its config is learnt":
        await record_layers(user, replace(image, layers=image.layers[:1]))
    for _ in range(2):
        assert "removed" not in outcome(await previewed_gc(hold))
    assert (await hold.stored()).keys() == image.blobs.keys()

    pds.delete(user, image)
    pds.put(user, whole := Image.of(*image.layers[::-1], config=image.config))
    assert outcome(await previewed_gc(hold))["removed"] == 1 + (cause == "only its config is learnt")
    assert {record["value"]["manifest"] for record in await hold.records("layer")} == {user.uri(whole.digest)}
    assert (await hold.stored()).keys() == image.blobs.keys()


@on_sqlite
async def test_export_and_deletion_name_what_gc_keeps(hold, pds, user):
    digest = await user.upload(blob())
    pds.fail()
    await hold.gc()
    exported = (await user.call("exportUserData"))["privateData"]["gc"]
    assert [(each["digest"], each["state"]) for each in exported["claims"]] == [(digest, "pending")]
    assert exported["unreconciled"] == (await doubted(hold))[user.did]
    stays = " ".join((await user.call("deleteUserData"))["kept"])
    for words in ("Which blobs you uploaded", "your PDS has not been read", "Reports of GC runs"):
        assert words in stays
    assert (await hold.stranger().call("deleteUserData"))["kept"] == []
