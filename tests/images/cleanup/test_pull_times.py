"""Which requests show that an image is in use."""

import pytest

from hold.base.clock import DAY, HOUR, SECOND, format_instant
from hold.base.digest import digest_of
from tests.images.cleanup.helpers import digests, keep, would_go
from tests.support.harness import eventually


async def _head(ci, app, image):
    await app.tagged("v1")


async def _get(ci, app, image):
    await app.get(f"manifests/{image.digest}")


async def _config(ci, app, image):
    await app.get(f"blobs/{digest_of(image.config)}")


async def _config_by_xrpc(ci, app, image):
    await ci.download(digest_of(image.config))


async def _config_under_another_name(ci, app, image):
    await ci.target.operator.download(digest_of(image.config))


async def _notification(ci, app, image):
    await ci.call(
        "notifyManifest", operation="pull", userDid=ci.did, repository="app", manifestDigest=image.digest
    )


@pytest.mark.parametrize(
    "use", [_head, _get, _config, _config_by_xrpc, _config_under_another_name, _notification]
)
async def test_a_pull_keeps_an_image_for_so_much_longer(ci, app, clock, use):
    image, unused = await app.image("v1"), await app.image("v2")
    await keep(ci, keepWithinSeconds=86400)
    clock.advance(20 * HOUR)
    await use(ci, app, image)
    clock.advance(20 * HOUR)
    assert await would_go(ci) == digests(unused)
    clock.advance(4 * HOUR)
    assert await would_go(ci) == digests(image, unused)


async def test_layers_checks_listings_and_other_repositories_are_no_pull(ci, app, clock):
    image = await app.image("v1")
    await app.at("ci/prod").push_image(image, "v1")
    await keep(ci, "app", keepWithinSeconds=3600)
    clock.advance(2 * HOUR)
    await app.get(f"blobs/{digest_of(image.layers[0])}")
    assert await app.has_blob(digest_of(image.config)) and await ci.exists(digest_of(image.config))
    await ci.call("getManifest", userDid=ci.did, repository="app", reference="v1")
    assert await app.tags() == ["v1"] and await app.at("ci/prod").serves(image)
    assert await would_go(ci) == digests(image)


async def test_the_pull_of_a_childs_config_keeps_its_whole_index(ci, app, clock):
    amd, arm = await app.image(), await app.image()
    await app.index("v1", amd, arm)
    await keep(ci, keepWithinSeconds=3600)
    clock.advance(2 * DAY)
    await ci.download(digest_of(amd.config))
    assert await would_go(ci) == set()


async def test_the_times_are_saved_by_themselves_and_at_a_stop(hold, ci, app, clock):
    await app.image("v1")
    await app.image("v2")
    await keep(ci, keepWithinSeconds=3600)
    clock.advance(2 * HOUR)
    await app.tagged("v1")
    clock.advance(5 * SECOND)
    await eventually(lambda: hold.app.db.value("SELECT MAX(pulled_at) FROM manifest_times"))
    await app.tagged("v2")
    await hold.restart()
    assert await would_go(ci) == set()


async def test_a_listing_gives_the_time_of_the_push_that_policies_go_by(ci, app, clock):
    image = await app.image("v1")
    pushed_at = format_instant(clock.now())
    await ci.delete(image)
    clock.advance(SECOND)
    await ci.restore(image)
    [listed] = (await ci.call("listManifests", userDid=ci.did, repository="app"))["manifests"]
    assert listed["pushedAt"] == pushed_at < listed["createdAt"]
