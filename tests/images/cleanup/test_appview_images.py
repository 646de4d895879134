"""Images whose records and tags are in their owner's PDS."""

import os

import pytest

from hold.base.clock import DAY, HOUR, SECOND
from hold.images.pds import tags as pds_tags
from tests.images.cleanup.helpers import checked, digests, keep, listed, run
from tests.support.callers import Image, refusal
from tests.support.quota import override
from tests.support.user_pds import tag_record


@pytest.fixture
def push(hold, pds, user, clock):
    async def through_appview(*tags):
        clock.advance(SECOND)
        image = Image.of(os.urandom(100))
        await user.upload_missing(image)
        pds.publish(user, image, *tags)
        await user.notify(image, **({"tag": tags[0]} if tags else {}))
        await hold.app.copier.copy_due()
        return image

    return through_appview


async def test_they_are_left_alone_unless_asked_for_and_then_stay_removed(hold, pds, user, push):
    moved, _ = await push("latest"), await push("latest")
    await keep(user, keepTags=["*"])
    done = await checked(user, "runRetention")
    assert done["manifests"] == [] and "1 image that came through an AppView" in done["warnings"][0]

    await keep(user, keepTags=["*"], includeAppView=True)
    done = await checked(user, "runRetention")

    assert (listed(done), done["remainingRecords"]) == (digests(moved), [user.uri(moved.digest)])
    await hold.gc()
    assert (await user.used(), await user.trash()) == (100, {moved.digest: "retention"})
    pds.put(user, moved, createdAt="2027-01-01T00:00:00Z")
    await hold.gc()
    assert (await user.used(), await user.trash()) == (200, {})


async def test_one_policy_that_leaves_them_alone_keeps_them(user, push):
    await push("v1")
    await push("v2")
    await keep(user, keepLast=1, includeAppView=True)
    await keep(user, "app", keepLast=1)
    assert await run(user) == set()


async def test_they_take_no_place_among_the_newest_unless_they_are_included(user, push):
    await user.push(os.urandom(100), direct=True, tag="direct")
    await push("newer")
    await keep(user, keepLast=1)
    assert await run(user) == set()


async def test_a_tag_that_was_written_since_the_last_reading_is_seen(pds, user, push):
    old, _ = await push("latest"), await push("latest")
    pds.tags[user.did]["any"] = tag_record(user, old, "keep")
    assert listed(await checked(user, "removeImages", untagged=True, includeAppView=True)) == set()


@pytest.mark.parametrize("fault", ["down", "second-page", "deactivated", "blank", "rolled-back", "too-many"])
async def test_without_a_complete_reading_none_goes(hold, pds, user, push, monkeypatch, fault):
    await push("latest")
    await push("latest", "a", "b")
    direct = await user.push(os.urandom(100), direct=True, tag="x")
    await user.push(os.urandom(100), direct=True, tag="x")
    await hold.gc()
    pds.page_size = 1
    {
        "down": pds.fail,
        "second-page": lambda: pds.fail("listRecords", skip=1),
        "deactivated": lambda: pds.deactivated.add(user.did),
        "blank": lambda: (pds.blank.add(user.did), pds.records.clear(), pds.tags.clear()),
        "rolled-back": lambda: pds.revs.update({user.did: 1}),
        "too-many": lambda: monkeypatch.setattr(pds_tags, "MOST_TAGS", 2),
    }[fault]()
    done = await user.call("removeImages", untagged=True, includeAppView=True)
    assert listed(done) == digests(direct)
    assert "tags in the owner's PDS are not known for certain (" in done["warnings"][0]


async def test_an_image_that_came_both_ways_is_kept_by_its_tag_in_the_pds(pds, user, push, clock):
    image = await push()
    await user.notify(image, direct=True)
    clock.advance(2 * DAY)
    assert listed(await user.call("removeImages", untagged=True, dryRun=True)) == digests(image)
    pds.tags[user.did]["any"] = tag_record(user, image, "keep")
    assert listed(await user.call("removeImages", untagged=True)) == set()


async def test_an_immutable_tag_does_not_follow_its_record_and_neither_image_goes(
    hold, pds, user, push, clock
):
    first = await push("v1")
    await user.call("putImmutableTags", repositories="app", tags=["v*"])
    assert (await refusal(push("v1"))).kind == (403, "ImmutableTag")
    await hold.gc()  # It finds the second image's record.
    clock.advance(2 * DAY)
    done = await user.call("removeImages", untagged=True, includeAppView=True)
    assert (done["manifests"], await user.used()) == ([], 200)
    tagged = await user.call("getManifest", userDid=user.did, repository="app", reference="v1")
    assert tagged["digest"] == first.digest


async def test_a_refusal_names_the_flag_that_they_need(hold, user, push):
    await push("latest")
    await push("latest")
    await override(hold, user, 250)
    refused = await refusal(push("latest2"))
    assert refused.message.endswith("would free up to 100 B: run `hold rm --untagged --include-appview`.")


async def test_a_tag_in_a_repository_whose_notification_was_lost_keeps_the_image(pds, user, push):
    promoted, _ = await push("latest"), await push("latest")
    pds.tags[user.did]["prod_v1"] = tag_record(user, promoted, "v1", "prod")
    await keep(user, "app", keepTags=["*"], includeAppView=True)
    assert await run(user) == set()


async def test_a_rollback_whose_notification_was_lost_makes_its_image_the_newest(pds, user, push, clock):
    good, bad = await push("v1", "latest"), await push("v2", "latest")
    clock.advance(40 * DAY)
    pds.publish(user, good, "latest")
    await keep(user, keepLast=1, keepWithinSeconds=30 * 86400, includeAppView=True)
    assert await run(user) == digests(bad)


async def test_an_immutable_tag_outlasts_its_record(pds, user, push):
    await push("v1")
    await user.call("putImmutableTags", repositories="app", tags=["v*"])
    del pds.tags[user.did]["app_v1"]
    await keep(user, keepTags=["latest"], includeAppView=True)
    assert await run(user) == set()
    assert (await refusal(push("v1"))).error == "ImmutableTag"


async def test_an_immutable_tag_is_taken_by_its_notification_even_while_the_pds_is_down(pds, user):
    await user.call("putImmutableTags", repositories="app", tags=["v*"])
    pds.fail()
    await user.push(b"first", tag="v1")
    assert (await refusal(user.push(b"second", tag="v1"))).error == "ImmutableTag"


async def test_a_tag_whose_notification_was_lost_does_not_outrank_a_later_push(pds, user, push, clock):
    old = await push("v1")
    await push("between")
    pds.tags[user.did]["app_stable"] = tag_record(user, old, "stable")
    clock.advance(DAY)
    newest = await push("latest")
    await keep(user, keepLast=1, includeAppView=True)
    assert newest.digest not in await run(user)


async def test_an_image_that_has_just_gained_a_tag_unannounced_is_recent(hold, pds, user, push, clock):
    old = await push("v1")
    clock.advance(30 * DAY)
    await hold.gc()
    clock.advance(HOUR)
    direct = await user.push(os.urandom(100), direct=True, tag="direct")
    clock.advance(20 * HOUR)
    pds.tags[user.did]["app_stable"] = tag_record(user, old, "stable")
    await keep(user, keepWithinSeconds=12 * 3600, includeAppView=True)
    assert await run(user) == digests(direct)
    clock.advance(13 * HOUR)
    assert await run(user) == digests(old)


async def test_text_that_is_no_tag_is_not_kept_as_an_immutable_one(user):
    await user.call("putImmutableTags", repositories="*", tags=["*"])
    image = await user.push(b"layer", tag="not a tag")
    assert (await user.call("getManifest", userDid=user.did, repository="app", reference=image.digest))[
        "tags"
    ] == []
