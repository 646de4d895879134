"""The pages about images, retention and takedowns."""

import json
import os

import pytest

from hold.base.clock import DAY
from hold.base.digest import digest_of
from hold.server.console.wording import date
from tests.images.cleanup.helpers import Repository
from tests.server.console.conftest import on_both_engines
from tests.server.console.surfer import sign_in
from tests.support.callers import Image, descriptor
from tests.support.images import INDEX, MANIFEST
from tests.support.quota import override
from tests.support.registry import Json

MARKUP = "<img src=x onerror=alert(1)>"
REPOSITORY = "/account/repositories/manifests?name=app"
BASE = b"b" * 2048


@pytest.fixture
async def ci(hold):
    return await hold.member(name="ci", tier="large")


@pytest.fixture
async def app(ci):
    return await Repository.of(ci, "ci/app")


@pytest.fixture
async def surfer(ci):
    return await sign_in(ci)


def built(architecture, size, **labels):
    history = [
        {"created_by": "ADD base /"},
        {"created_by": f"ENV A={MARKUP}", "empty_layer": True},
        {"created_by": "RUN make"},
    ]
    config = {
        "os": "linux",
        "architecture": architecture,
        "history": history,
        "config": {"Labels": labels, "Env": ["KEY=secret"]},
    }
    return Image.of(BASE, os.urandom(size), config=json.dumps(config).encode())


async def multi_platform(app, tag):
    images = {name: await app.push_image(built(name, 1024, arch=name)) for name in ("amd64", "arm64")}
    entries = [
        descriptor(image.data, MANIFEST) | {"platform": {"os": "linux", "architecture": name}}
        for name, image in images.items()
    ]
    index = Json.of({"schemaVersion": 2, "mediaType": INDEX, "manifests": entries})
    (await app.put_manifest(index, tag)).expect(201)
    return index, images


def names(page):
    return [row.split()[0] for row in page.rows]


@on_both_engines
async def test_a_repository_lists_images_and_can_be_sorted_and_searched(hold, app, surfer):
    index, platforms = await multi_platform(app, "v1")
    await app.refer(index)
    await app.push_image(built("amd64", 5120), "big")
    await app.push_image(built("riscv64", 10), "small")
    await app.tagged("v1")

    page = await surfer.get(REPOSITORY)

    assert names(page) == ["small", "big", "v1"]
    pull = f"docker pull {hold.settings.server.authority}/ci/app:v1"
    assert f"1 referrer {index.digest[:19]} {pull} linux/amd64 linux/arm64 4.1 KB 2.1 KB" in page.rows[2]
    assert "linux/riscv64" in page.rows[0] and page.rows[0].endswith("Never") and "Never" not in page.rows[2]
    for order, expected in (("size", "big v1 small"), ("pulled", "v1 small big"), ("tag", "big small v1")):
        assert names(await surfer.get(REPOSITORY, sort=order)) == expected.split()
    assert names(await surfer.get(REPOSITORY, q="SMA")) == ["small"]
    assert names(await surfer.get(REPOSITORY, q=platforms["arm64"].digest[7:19])) == ["v1"]


async def test_an_image_shows_its_layers_history_labels_and_referrers_and_is_not_pulled_by_that(
    hold, app, surfer
):
    index, platforms = await multi_platform(app, "v1")
    await app.refer(platforms["arm64"], "application/spdx+json")
    await app.at("ci/other").push_image(built("amd64", 10), "v9")

    path = f"/account/repositories/image?name=app&digest={index.digest}"
    page = await surfer.get(path, child=platforms["arm64"].digest)

    assert f"{digest_of(BASE)[:19]} 2.0 KB other:v9" in page.rows
    assert f"{digest_of(platforms['arm64'].layers[1])[:19]} 1.0 KB No other image of yours" in page.rows
    assert {"ADD base / 2.0 KB", f"ENV A={MARKUP}", "RUN make 1.0 KB"} <= set(page.rows)
    assert "archarm64" in page.text and "application/spdx+json" in page.rows[-1] and "secret" not in page.text
    assert (
        "archamd64" in (await surfer.get(path)).text and "Last pulledNever" in (await surfer.get(path)).text
    )
    assert "Part ofapp:v1" in (await surfer.get(path, digest=platforms["arm64"].digest)).text
    assert (await surfer.get(path, name="other")).status == 404


@pytest.mark.parametrize(
    "data",
    [
        b"not json",
        b"[]",
        b'{"os": 1, "history": {"a": 1}, "config": []}',
        b'{"history": [1, null], "config": {"Labels": {"a": {}}}}',
    ],
)
async def test_a_config_of_any_shape_still_gives_both_pages(app, surfer, data):
    image = await app.push(b"layer", config=data, tag="odd")
    assert names(await surfer.get(REPOSITORY)) == ["odd"]
    page = await surfer.get("/account/repositories/image", name="app", digest=image.digest)
    assert page.status == 200 and digest_of(b"layer")[:19] in page.text


async def test_markup_in_tags_and_labels_is_text_and_never_part_of_a_command(ci, app, surfer, captain):
    image = await app.push_image(built(MARKUP, 10, **{MARKUP: MARKUP, "self": "x"}))
    await ci.notify(image, direct=True, tag=f"$(id) {MARKUP}")
    listing, query = await surfer.get(REPOSITORY), {"name": "app", "digest": image.digest}
    for page in (
        listing,
        await surfer.do(listing, "delete", digest=image.digest),
        await surfer.get("/account/repositories/image", **query),
        await captain.get("/admin/images/image", did=ci.did, **query),
        await surfer.get("/account/retention/preview", repositories="*", keepTags="v*"),
    ):
        assert f"$(id) {MARKUP}" in page.text and not page.find("img", src="x"), page.path
    assert f"/ci/app@{image.digest}" in listing.text and "app:$(id)" not in listing.text


async def test_several_images_are_deleted_together_after_seeing_what_that_frees(ci, app, surfer):
    index, platforms = await multi_platform(app, "v1")
    other = await app.push_image(built("amd64", 1024), "v2")
    await app.push_image(platforms["amd64"], "amd")
    await ci.call("putImmutableTags", repositories="*", tags=["v2"])
    assert "Tick the images" in (await surfer.do(REPOSITORY, "delete")).text
    assert "delete that too" in (await surfer.do(REPOSITORY, "delete", digest=platforms["amd64"].digest)).text

    asking = await surfer.do(
        REPOSITORY, "delete", digest=[index.digest, other.digest, platforms["amd64"].digest]
    )

    assert "This frees 5.0 KB" in asking.text and "v2 (immutable)" in asking.text and await ci.used() == 5120
    assert "Deleted 2 images, which freed 5.0 KB" in (await surfer.confirm(asking)).text
    trash = await surfer.get("/account/trash")
    assert names(trash) == ["app:v1", "app:v2"]
    assert "Restored 3 manifests" in (await surfer.submit(trash.form("restore", digest=index.digest))).text


async def test_a_policy_is_saved_only_from_its_preview(ci, app, surfer, clock):
    for tag in ("v1", "pr-1", "pr-2"):
        await app.image(tag, 1024)
    wrong = await surfer.do(
        "/account/retention", "preview", keepLast="0", keepTags="^v", keepWithinSeconds="30"
    )
    assert wrong.errors.keys() == {"keepLast", "keepTags", "keepWithinSeconds"}
    assert "at least one rule" in (await surfer.do("/account/retention", "preview")).text

    preview = await surfer.do("/account/retention", "preview", keepLast="1", keepTags="v*, stable")

    assert "1.0 KB would be freed, by moving 1 image" in preview.text and names(preview) == ["app:pr-1"]
    assert (await ci.call("listRetentionPolicies"))["policies"] == []
    saved = await surfer.do(preview, "save")
    assert "Images tagged v* or stable" in saved.rows[0] and await ci.used() == 3072
    assert "freed 1.0 KB" in (await surfer.do("/account/retention/preview", "run")).text
    assert "A clean-up rule removed it" in (await surfer.get("/account/trash")).rows[0]

    [edit] = [link["href"] for link in saved.find("a") if "keepLast" in link["href"]]
    preview = await surfer.do(edit, "preview", keepTags="", keepWithinSeconds="2 days")
    clock.advance(DAY // 24)
    assert "Nothing would go" in preview.text
    await surfer.do(preview, "save")
    [policy] = (await ci.call("listRetentionPolicies"))["policies"]
    assert (policy["keepLast"], policy["keepWithinSeconds"], "keepTags" in policy) == (1, 172800, False)
    assert "No policy" in (await surfer.confirm(await surfer.do("/account/retention", "delete"))).text


@pytest.mark.parametrize("query", ["untagged=yes", "repositories=*&keepLast=1"])
async def test_nothing_goes_that_the_preview_did_not_show(ci, app, surfer, query):
    await app.image("latest")
    await app.image("latest")
    preview = await surfer.get(f"/account/retention/preview?{query}")
    await app.image("latest")

    again = await surfer.do(preview, "run")

    assert "have changed since that preview" in again.text and len(again.rows) == 2
    assert (await ci.used(), (await ci.call("listRetentionPolicies"))["policies"]) == (300, [])
    assert "Moved 2 images" in (await surfer.do(again, "run")).text


async def test_the_preview_shows_the_tag_of_a_child_that_goes_and_notices_a_new_one(app, surfer):
    await app.index("old", child := await app.image())
    preview = await surfer.get("/account/retention/preview", repositories="*", keepTags="v*")
    await app.push_image(child, "stable-amd64")
    again = await surfer.do(preview, "run")
    assert "have changed" in again.text and "with 1 more manifest, tagged stable-amd64" in again.rows[0]


async def test_an_annotation_may_have_any_name(app, surfer):
    names = dict.fromkeys(("_block_vars", "_Context__obj", "self", "items"), "value")
    referrer = await app.refer(await app.image("v1"), annotations=names)
    assert (
        "_block_varsvalue"
        in (await surfer.get("/account/repositories/image", name="app", digest=referrer.digest)).text
    )


async def test_a_name_that_matches_no_repository_is_pointed_out(app, surfer):
    await app.image("v1")
    for action, rule in (("protect", {"tags": "v1"}), ("preview", {"keepLast": "1"})):
        for glob, matches in (("ci/app", False), ("a*", True)):
            page = await surfer.do("/account/retention", action, repositories=glob, **rule)
            assert ("No repository of yours matches" in page.text) != matches


async def test_the_trash_says_when_each_was_pushed_why_one_does_not_fit_and_what_is_taken_down(
    hold, ci, app, surfer, clock
):
    await app.image("latest", 2048)
    pushed_on = date(clock.now())
    clock.advance(2 * DAY)
    await app.image("latest")
    await ci.call("removeImages", untagged=True)
    await hold.operator.call("takeDown", manifest=ci.uri((await app.image("bad")).digest), reason="malware")
    await override(hold, ci, 1024)
    page = await surfer.do("/account/trash", "restore")
    assert pushed_on in page.rows[0] and "malware. Only an admin can bring it back" in page.text
    assert (
        "the limit is 1.0 KB, 100 B is used, and this needs at least 2.0 KB more. Delete other" in page.text
    )


async def test_tags_are_made_immutable_and_shown_so(app, surfer):
    image = await app.image("v1")
    assert "tags" in (await surfer.do("/account/retention", "protect", tags=" , ")).errors
    await surfer.do("/account/retention", "protect", tags="v*")
    assert "Immutable" in (await surfer.get(REPOSITORY)).rows[0]
    assert await app.delete("manifests/v1") == (403, "DENIED")
    await surfer.confirm(await surfer.do("/account/retention", "unprotect"))
    assert (await app.image("v1")).digest != image.digest


@on_both_engines
async def test_an_admin_browses_largest_first_takes_an_image_down_and_lifts_that(hold, ci, app, captain):
    index, _ = await multi_platform(app, "v1")
    for number in range(26):
        await hold.operator.push(os.urandom(100 + number // 2), repository=f"r{number:02}", direct=True)
    first = await captain.get("/admin/images")
    second = await captain.get(first.find("a", rel="next")[0]["href"])
    assert (names(first)[:3], names(second)) == (["app", "r24", "r25"], ["r00", "r01"])
    assert names(await captain.get("/admin/images/repository", did=ci.did, name="app")) == ["v1"]

    page = await captain.get("/admin/images/image", did=ci.did, name="app", digest=index.digest)
    done = await captain.confirm(await captain.do(page, "take-down", reason=MARKUP))

    assert "Took down 3 manifests" in done.text and "app:v1" in done.rows[0] and MARKUP in done.rows[0]
    assert await app.tagged("v1") is None
    assert "restored 3 manifests" in (await captain.confirm(await captain.do(done, "lift"))).text
    assert await app.tagged("v1") == index.digest


@on_both_engines
async def test_an_admin_finds_repositories_by_their_name_or_their_owners(hold, captain):
    # Owners' DIDs are searched too, and are random. None has a hyphen, so none can match by chance.
    nightly = await hold.member(name="night-builds")
    await nightly.push(b"one", repository="app", direct=True)
    await hold.operator.push(b"two", repository="web-site", direct=True)

    for search, found in (("night-b", "app"), (nightly.did, "app"), ("web-s", "web-site")):
        assert names(await captain.get("/admin/images", q=search)) == [found]
