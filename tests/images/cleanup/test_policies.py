"""What a retention policy keeps, and what becomes of the rest."""

import os

import pytest

from hold.base.clock import DAY, HOUR, MINUTE
from tests.images.cleanup.helpers import checked, cosign_tag, digests, keep, listed, run, would_go
from tests.ops.helpers import faults
from tests.support.alerts import alerts, audited, listening
from tests.support.callers import Image, refusal
from tests.support.engines import on_sqlite
from tests.support.harness import eventually
from tests.support.quota import MIB, override
from tests.support.registry import index_of


async def test_with_no_policy_nothing_goes(ci, app, clock):
    await app.image("latest")
    await app.image("latest")
    clock.advance(400 * DAY)
    assert await ci.call("runRetention") == {"manifests": [], "images": 0, "freed": 0}


async def test_any_one_rule_keeps_an_image_and_the_preview_says_why_the_others_go(ci, app, clock):
    base = os.urandom(1000)
    release, old, moved = [await app.push(base, os.urandom(10), tag=tag) for tag in ("v1", "pr-1", "latest")]
    newest = await app.image("latest")
    clock.advance(10 * DAY)
    recent = await app.image()
    clock.advance(2 * DAY)
    await keep(ci, keepLast=1, keepTags=["v*"], keepWithinSeconds=3 * 86400)

    done = await checked(ci, "runRetention")

    unused = "it was not pushed or pulled in the last 3d"
    assert [(each["digest"], each["tags"], each["reason"]) for each in done["manifests"]] == [
        (
            old.digest,
            ["pr-1"],
            f"it is older than the newest tagged image, and no tag matches v*, and {unused}",
        ),
        (moved.digest, [], f"it has no tag, and {unused}"),
    ]
    assert done["freed"] == 20
    assert all([await app.serves(image) for image in (release, newest, recent)])


async def test_several_policies_keep_what_any_keeps_and_an_unmatched_repository_keeps_all(ci, app):
    web, other = app.at("ci/team/web"), app.at("ci/other")
    images = {tag: await web.image(tag) for tag in ("v1", "pr-1", "pr-2")}
    for tag in ("a", "b"):
        await other.image(tag)
    await keep(ci, "team/*", keepLast=1)
    await keep(ci, "*web", keepTags=["v[0-9]"])
    assert await run(ci) == digests(images["pr-1"])


async def test_an_image_in_two_repositories_frees_nothing_until_it_has_left_both(ci, app):
    image = await app.image("old")
    await app.at("ci/prod").push_image(image, "old")
    await app.image("new")
    await keep(ci, keepLast=1)
    done = await checked(ci, "runRetention")
    assert ([each["repository"] for each in done["manifests"]], done["freed"]) == (["app"], 0)
    assert await app.at("ci/prod").serves(image, "old")


async def test_pushing_again_makes_an_image_the_newest_in_that_repository_only(ci, app):
    first, second = await app.image("v1"), await app.image("v2")
    await app.at("ci/prod").push_image(first, "v1")
    await keep(ci, "app", keepLast=1)
    assert await would_go(ci) == digests(first)
    await app.push_image(first, "rollback")
    assert await would_go(ci) == digests(second)


async def test_an_index_goes_with_its_children_and_referrers_and_comes_back_with_them(hold, ci, app):
    shared, own, new = [await app.image() for _ in range(3)]
    old_index = await app.index("v1", shared, own)
    signature, sbom = await app.refer(old_index), await app.refer(own)
    signed_sbom = await app.refer(sbom)
    cosigned = await app.image(cosign_tag(own))
    fallback = await app.index(cosign_tag(old_index, ""), signature)
    kept_signature = await app.refer(shared)
    await app.index("v2", shared, new)
    await app.image(cosign_tag(new, ".att"))
    await keep(ci, keepLast=1)
    used = await ci.used()

    done = await checked(ci, "runRetention")

    gone = digests(old_index, own, signature, sbom, signed_sbom, cosigned, fallback)
    assert (listed(done), done["images"]) == (gone, 1)
    assert {each.get("partOf") for each in done["manifests"]} == {None, old_index.digest}
    assert await ci.trash() == dict.fromkeys(gone, "retention")
    assert await app.serves(shared) and await app.tagged(kept_signature.digest)
    await hold.gc()
    assert (await ci.restore(old_index))["manifests"] == 7
    assert (await ci.used(), await app.tagged("v1"), await ci.trash()) == (used, old_index.digest, {})
    assert await app.tagged(cosign_tag(own)) == cosigned.digest and await app.serves(own)


async def test_a_child_with_a_tag_of_its_own_stays_if_a_rule_keeps_that_tag(ci, app):
    amd, arm = await app.image("stable"), await app.image("v1-arm")
    index = await app.index("v1", amd, arm)
    await app.index("v2", await app.image("v2-amd"))
    await keep(ci, keepLast=1, keepTags=["stable"])
    assert await run(ci) == digests(index, arm)


async def test_the_newest_tag_is_not_lost_because_an_old_index_names_its_image(ci, app):
    image = await app.image()
    index = await app.index("old", image)
    await app.image("other")
    await app.push_image(image, "latest")
    await keep(ci, keepLast=1)
    assert await run(ci) == digests(index)


async def test_a_referrer_whose_subject_is_elsewhere_is_an_image(ci, app, clock):
    signatures = app.at("ci/signatures")
    signature = await signatures.refer(await app.image("v1"))
    await keep(ci, keepTags=["v*"])
    assert await would_go(ci) == set()
    clock.advance(DAY)
    assert await run(ci) == digests(signature)


async def test_signatures_of_an_image_that_is_taken_down_stay_and_displace_nothing(hold, ci, app, clock):
    await app.image("good")
    bad = await app.image("bad")
    signatures = digests(await app.refer(bad), await app.image(cosign_tag(bad)))
    await hold.operator.call("takeDown", manifest=ci.uri(bad.digest))
    clock.advance(2 * DAY)
    await keep(ci, keepLast=1)
    assert await would_go(ci) == set()
    await keep(ci, keepTags=["good"])
    assert await would_go(ci) == set()
    await ci.delete(bad)
    await hold.operator.call("liftTakedown", manifest=ci.uri(bad.digest))
    assert await would_go(ci) == signatures


async def test_manifests_that_refer_to_each_other_go_as_one_image(ci, app):
    first, second = Image.of(b"first"), Image.of(b"second")
    await app.push_image(first, cosign_tag(second))
    await app.push_image(second, cosign_tag(first))
    await keep(ci, keepTags=["v*"])
    done = await checked(ci, "runRetention")
    assert (listed(done), done["images"]) == (digests(first, second), 1)


async def test_children_that_wait_for_their_index_are_not_touched(ci, app, clock):
    reused = await app.image()
    old_index = await app.index("latest", reused, gone := await app.image())
    await app.index("latest", await app.image())
    await app.push_image(reused)
    waiting = await app.image()
    await keep(ci, keepTags=["*"])

    done = await checked(ci, "runRetention")

    assert listed(done) == digests(old_index, gone)
    assert done["warnings"] == [
        "left alone: 2 manifests (200 B) pushed in the last 1d without a tag, as an index may be on the way. "
        "If none is, delete them by digest"
    ]
    clock.advance(DAY)
    assert await run(ci) == digests(reused, waiting)


@pytest.mark.parametrize("also_elsewhere", [False, True])
async def test_an_index_brings_back_a_child_that_went_after_the_client_had_found_it(ci, app, also_elsewhere):
    child = await app.image()
    await app.index("old", child)
    signature = await app.refer(child)
    if also_elsewhere:
        await app.at("ci/prod").push_image(child, "v1")
    await keep(ci, "app", keepTags=["new"])
    assert await app.tagged(child.digest) and child.digest in await run(ci)
    await app.index("new", child, await app.image())
    assert await app.serves(child) and await app.tagged(signature.digest)


async def test_a_shared_child_comes_back_signed_though_it_went_in_a_later_run(ci, app):
    signature = await app.refer(child := await app.image())
    first, _ = [await app.index(tag, child, await app.image()) for tag in "ab"]
    await keep(ci, keepLast=1)
    await run(ci)
    await app.image("c")
    assert signature.digest in await run(ci)
    await ci.restore(first)
    assert await app.serves(child) and await app.tagged(signature.digest)


async def test_a_child_that_is_pushed_by_itself_is_kept_by_its_own_age(ci, app, clock):
    index = await app.index("old", child := await app.image())
    clock.advance(60 * DAY)
    await app.push_image(child)
    clock.advance(2 * DAY)
    await keep(ci, keepWithinSeconds=30 * 86400)
    assert await run(ci) == digests(index)


async def test_a_trash_that_is_too_small_is_warned_of_and_gives_up_whole_images(hold, ci, app):
    families = []
    for tag in "ab":
        children = [await app.image(size=MIB * 3 // 4) for _ in range(3)]
        families.append(digests(await app.index(tag, *children), *children))
    await override(hold, ci, MIB)
    await keep(ci, keepTags=["v*"])
    [warning] = (await ci.call("runRetention", dryRun=True))["warnings"]
    assert warning.startswith("the trash holds at most 4.0 MB")
    assert (await ci.call("runRetention"))["warnings"] == [warning]
    assert (await ci.trash()).keys() == families[1]


async def test_an_upload_that_needs_room_takes_it_from_whole_images(hold, ci, app):
    assert (await hold.app.ownership.renew()).may_delete
    await override(hold, ci, 2 * MIB)
    families = []
    for number in range(5):
        children = [await app.image(size=MIB * 3 // 5) for _ in range(3)]
        families.append(digests(await app.index(f"t{number}", *children), *children))
        await ci.call("removeImages", olderThanSeconds=0)
    trash = (await ci.trash()).keys()
    assert (
        trash == set().union(*(family for family in families if family & trash)) and not trash & families[0]
    )


async def test_a_restored_image_keeps_its_age_and_so_displaces_no_newer_one(ci, app):
    old, _ = await app.image("v1"), await app.image("v2")
    await keep(ci, keepLast=1)
    await run(ci)
    assert "the next run removes it again" in (await ci.restore(old))["warnings"][0]
    assert await would_go(ci) == digests(old)
    await run(ci)
    await app.image("v1")
    assert "app:v1 names another image by now" in (await ci.restore(old))["warnings"][0]


async def test_what_goes_is_kept_for_the_trash_time_and_is_not_served(hold, ci, app, clock):
    old, _ = await app.image("v1"), await app.image("v2")
    await keep(ci, keepLast=1)
    await run(ci)
    clock.advance(7 * DAY - MINUTE)
    await hold.gc()
    assert old.blobs.keys() <= (await hold.stored()).keys() and not await ci.can_pull(old)
    clock.advance(MINUTE)
    await hold.gc()
    assert not old.blobs.keys() & (await hold.stored()).keys()
    assert await faults(hold) == []


async def test_policies_run_before_a_scheduled_collection_and_give_one_alert(hold, hooks, ci, app, clock):
    await listening(hold, hooks, ci, gc={"enabled": True, "interval": "1h"})
    images = [await app.image(f"v{number}") for number in range(15)]
    await keep(ci, keepLast=1)
    await hold.gc()
    assert await ci.used() == 1500 and "nextRunAt" in await ci.call("listRetentionPolicies")

    clock.advance(HOUR)
    await eventually(lambda: hold.app.collector.totals.runs["finished"] == 2)

    [(recipient, data)] = await alerts(hold, "retention.removed")
    assert (recipient, data["images"], data["freed"], data["examples"][-1]) == (ci.did, 14, 1400, "app:v13")
    entries = await audited(hold, "retention.removed")
    assert {entry["detail"]["digest"] for entry in entries} == digests(*images[:-1])
    assert {(entry.get("actor"), entry["subject"]) for entry in entries} == {(None, ci.did)}
    assert int((await audited(hold, "gc.run"))[0]["id"]) > int(entries[0]["id"])


async def test_a_tiers_policy_applies_to_its_crew_until_they_have_their_own(hold, ci, app):
    tiers = {"free": {"quota": "1GB", "retention": {"keep_last": 1}}, "paid": "1GB"}
    await hold.restart(quota={"tiers": tiers, "defaults": {"new_crew_tier": "free"}})
    others = [await hold.member(tier="paid"), await hold.member(), await hold.member(), hold.operator]
    for user in (ci, *others):
        for tag in ("v1", "v2"):
            await user.push(os.urandom(100), direct=True, tag=tag)
    await hold.operator.call("removeCrew", member=others[1].did)
    await keep(others[2], "unrelated", keepLast=5)

    await hold.app.cleanup.run_everyones_policies()

    assert [await user.used() for user in (ci, *others)] == [100, 200, 200, 200, 200]
    shown = await ci.call("listRetentionPolicies")
    assert (shown["policies"], shown["tier"], shown["tierPolicy"]["keepLast"]) == ([], "free", 1)


async def test_a_policy_is_previewed_before_it_is_saved_replaced_and_deleted(hold, ci, app):
    first, second, _ = [await app.image(f"v{number}") for number in range(3)]
    await keep(ci, keepLast=2)
    draft = {"repositories": "*", "keepLast": 1}
    assert listed(await ci.call("runRetention", dryRun=True, policy=draft)) == digests(first, second)
    assert (await ci.refused("runRetention", policy=draft)).error == "InvalidRequest"
    assert await would_go(ci) == digests(first)
    await keep(ci, keepLast=3)
    assert (await ci.call("listRetentionPolicies"))["policies"] == [
        draft | {"keepLast": 3, "includeAppView": False}
    ]
    assert [(await ci.call("deleteRetentionPolicy", repositories="*"))["deleted"] for _ in "12"] == [
        True,
        False,
    ]
    assert len(await audited(hold, "retention.policy_")) == 3


@on_sqlite
async def test_a_policy_that_would_not_do_what_was_meant_is_refused(hold, ci):
    for fields, error, cause in (
        ({}, "InvalidPolicy", "at least one rule"),
        ({"keepTags": [], "includeAppView": True}, "InvalidPolicy", "at least one rule"),
        ({"keepLast": 0}, "InvalidRequest", "keepLast"),
        ({"keepWithinSeconds": 0}, "InvalidRequest", "keepWithinSeconds"),
        *(
            ({"keepTags": [glob]}, "InvalidTag", "glob")
            for glob in ("^v.*$", "v*,latest", "{a,b}", "app:v1", "v[1")
        ),
        ({"keepTags": [".*"]}, "InvalidTag", "can match no tag"),
        ({"keepLast": 1, "repositories": "localhost:8080/app"}, "InvalidRepository", "glob"),
    ):
        refused = await ci.refused("putRetentionPolicy", **{"repositories": "*"} | fields)
        assert refused.error == error and cause in refused.message, fields
    for number in range(50):
        await keep(ci, f"app{number}", keepLast=1)
    await keep(ci, "app0", keepLast=2)
    assert (await refusal(keep(ci, keepLast=1))).error == "TooManyPolicies"
    assert (await refusal(keep(hold.stranger(), keepLast=1))).status == 403


@on_sqlite
async def test_a_damaged_policy_stops_its_users_run_and_is_named_by_the_check(hold, ci, app):
    for tag in ("v1", "v2"):
        await app.image(tag)
    await keep(ci, keepLast=1)
    await keep(ci, "app", keepTags=["v*"])
    async with hold.app.db.write() as tx:
        await tx.run("UPDATE retention_policies SET policy = '{}' WHERE repositories = 'app'")
    await hold.app.cleanup.run_everyones_policies()
    assert (await ci.refused("runRetention")).error == "InvalidPolicy" and await ci.used() == 200
    [fault] = await faults(hold)
    assert f"{ci.did}, app" in str(fault)
    await keep(ci, "app", keepTags=["v*"])
    assert await faults(hold) == []


async def test_the_rules_and_times_are_exported_and_erased(hold, ci, app):
    image = await app.image("v1")
    await keep(ci, keepLast=1)
    await ci.call("putImmutableTags", repositories="app", tags=["v*"])
    await app.tagged("v1")
    await hold.app.pull_times.save()
    exported = (await ci.call("exportUserData"))["privateData"]["retention"]
    assert (len(exported["policies"]), exported["immutableTags"]) == (
        1,
        [{"repositories": "app", "tags": ["v*"]}],
    )
    assert [(each["digest"], "pulledAt" in each) for each in exported["manifestTimes"]] == [
        (image.digest, True)
    ]
    await ci.call("deleteUserData")
    for table in ("retention_policies", "immutable_tags", "manifest_times"):
        assert await hold.app.db.value(f"SELECT COUNT(*) FROM {table}") == 0


async def test_the_child_of_an_index_that_is_taken_down_stays_for_when_that_is_lifted(hold, ci, app):
    index = await app.index("v1", child := await app.image("amd"))
    await hold.operator.call("takeDown", manifest=ci.uri(index.digest))
    await keep(ci, keepTags=["v*"])
    assert await run(ci) == set()
    await hold.operator.call("liftTakedown", manifest=ci.uri(index.digest))
    assert await app.tagged("v1") and await app.serves(child)


async def test_a_referrer_that_does_not_fit_stays_in_the_trash_and_its_index_is_pushed(hold, ci, app):
    await app.index("old", child := await app.image())
    sbom = await app.image(cosign_tag(child, ".sbom"), 5000)
    await keep(ci, keepTags=["v*"])
    await run(ci)
    await override(hold, ci, 1000)
    answer = (await app.put_manifest(index_of(child, annotations={"new": "yes"}), "v1")).expect(201)
    assert "stays in the trash" in answer.headers["Warning"] and sbom.digest in await ci.trash()


async def test_a_signature_that_was_deleted_from_the_trash_does_not_come_back(ci, app):
    signature = await app.refer(image := await app.image("old"))
    await keep(ci, keepTags=["v*"])
    await run(ci)
    await ci.delete(signature)
    assert (await ci.restore(image))["manifests"] == 1


async def test_a_shared_child_stays_in_the_trash_for_the_index_that_fits_and_the_alert_says_so(
    hold, hooks, ci, app
):
    await listening(hold, hooks, ci)
    small = await app.index("small", shared := await app.image())
    await app.index("large", shared, await app.image(size=5 * MIB))
    await override(hold, ci, MIB)
    await keep(ci, keepTags=["v*"])
    await ci.call("runRetention")
    assert (await ci.trash()).keys() == digests(small, shared)
    assert [data["givenUp"] for _, data in await alerts(hold, "retention.removed")] == [1]
