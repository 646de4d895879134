import asyncio

from tests.images.cleanup.helpers import Repository, checked, cosign_tag, digests, keep, listed
from tests.support.alerts import audited
from tests.support.callers import refusal


async def test_no_push_moves_one_and_no_policy_removes_its_image(hold, ci, app):
    release = await app.index("v1", await app.image())
    await ci.call("putImmutableTags", repositories="app", tags=["v*"])
    other = await app.image("latest")

    refused = await app.put_manifest(other, "v1")

    assert refused.kind == (403, "DENIED") and "the tag v1 of app is immutable" in refused.message
    assert (await app.put_manifest(other, tag=["also", "v1"])).status == 403
    assert (await refusal(ci.notify(other, direct=True, tag="v1"))).kind == (403, "ImmutableTag")
    assert await app.delete("manifests/v1") == (403, "DENIED")
    assert (await app.put_manifest(release, "v1")).status == 201
    assert await app.tags() == ["latest", "v1"]
    await keep(ci, keepTags=["latest"])
    done = await checked(ci, "runRetention")
    assert (done["manifests"], done["warnings"]) == ([], ["left alone: 1 image with an immutable tag"])
    assert listed(await ci.call("removeImages", olderThanSeconds=0)) == digests(other)

    await ci.call("putImmutableTags", repositories="app", tags=[])
    assert await app.tagged("v1") == release.digest != (await app.image("v1")).digest
    assert [entry["action"] for entry in await audited(hold, "retention.tags")] == [
        "retention.tags_unprotected",
        "retention.tags_protected",
    ]


async def test_it_binds_only_its_owners_matching_repositories_and_not_signatures(hold, ci, app):
    await ci.call("putImmutableTags", repositories="app", tags=["*"])
    image, theirs = await app.image("v1"), await Repository.of(await hold.member(name="web"), "web/app")
    for repository, tag in ((app, cosign_tag(image)), (app.at("ci/other"), "v1"), (theirs, "v1")):
        await repository.image(tag)
        moved = await repository.image(tag)
        assert await repository.tagged(tag) == moved.digest


async def test_of_pushes_that_race_for_a_new_immutable_tag_one_wins(ci, app):
    await ci.call("putImmutableTags", repositories="*", tags=["v*"])
    images = [await app.image() for _ in range(6)]
    answers = await asyncio.gather(*(app.put_manifest(image, "v1") for image in images))
    [winner] = [image for image, answer in zip(images, answers, strict=True) if answer.status == 201]
    assert await app.tagged("v1") == winner.digest


async def test_its_image_can_still_be_deleted_by_name(ci, app):
    leaked = await app.image("v1")
    await ci.call("putImmutableTags", repositories="*", tags=["v*"])
    assert await app.delete(f"manifests/{leaked.digest}") == 202
    assert await app.serves(await app.image("v1"), "v1")


async def test_a_takedown_does_not_free_the_tag_but_deleting_the_image_does(hold, ci, app):
    await ci.call("putImmutableTags", repositories="*", tags=["v*"])
    first, second = await app.image("v1"), await app.image()
    await hold.operator.call("takeDown", manifest=ci.uri(first.digest))

    refused = await app.put_manifest(second, "v1")

    assert refused.kind == (403, "DENIED") and "taken down" in refused.message
    await ci.delete(first)
    (await app.put_manifest(second, "v1")).expect(201)


async def test_lifting_a_takedown_says_when_an_ordinary_tag_has_moved(hold, ci, app):
    first = await app.image("latest")
    await hold.operator.call("takeDown", manifest=ci.uri(first.digest))
    second = await app.image("latest")
    [warning] = (await hold.operator.call("liftTakedown", manifest=ci.uri(first.digest)))["warnings"]
    assert "app:latest names another image" in warning and await app.tagged("latest") == second.digest


async def test_a_restore_does_not_take_the_tag_of_an_image_that_is_taken_down(hold, ci, app):
    await ci.delete(old := await app.image("v1"))
    await ci.call("putImmutableTags", repositories="*", tags=["v*"])
    release = await app.image("v1")
    await hold.operator.call("takeDown", manifest=ci.uri(release.digest))

    assert "back without that tag" in (await ci.restore(old))["warnings"][0]

    await hold.operator.call("liftTakedown", manifest=ci.uri(release.digest))
    assert await app.tagged("v1") == release.digest
