"""From a push that Docker refuses to one that fits, by way of the console in Chromium."""

import pytest

from tests.server.registry.peers.samples import Sample, push_and_forget, saved_layers
from tests.support.browser import expect, follow, new_page, open_link, press
from tests.support.quota import MIB, override


@pytest.fixture
async def page():
    async with new_page() as page:
        yield page


async def test_a_user_cleans_up_pushes_and_restores_an_image(hold, ci, docker, page, tmp_path):
    await override(hold, ci.caller, 9 * MIB // 2)
    await docker.login(ci.host, ci.token)
    builds = [Sample(tmp_path, sizes=[size]) for size in (MIB // 4, 2 * MIB, MIB)]
    for tag, build in zip(("v1", "latest", "latest"), builds, strict=True):
        await push_and_forget(docker, build, f"{ci.repository}:{tag}")
    name = f"{ci.repository}:v2"
    await docker("load", "--input", Sample(tmp_path, sizes=[5 * MIB // 2]).docker_archive(name))
    refusal = await docker.refused("push", name)
    assert "Removing 1 untagged image would free 2.0 MB: run `hold rm --untagged`." in refusal

    await open_link(page, (await ci.caller.call("createLoginLink"))["url"])
    await follow(page, "Retention")
    await page.get_by_label("Keep the newest").fill("1")
    await press(page, "Preview")
    await expect(page.get_by_role("main")).to_contain_text("2.3 MB would be freed, by moving 2 images")
    await expect(page.get_by_role("row", name="app:v1")).to_contain_text(
        "It is older than the newest tagged image"
    )
    await press(page, "Save and run now")
    await expect(page.get_by_role("status")).to_contain_text("Moved 2 images to the trash, and freed 2.3 MB")
    await docker("push", name)
    assert "manifest unknown" in await docker.refused("pull", f"{ci.repository}:v1")

    await follow(page, "Trash")
    await page.get_by_role("row", name="app:v1").get_by_role("button", name="Restore").click()
    await expect(page.get_by_role("status")).to_contain_text("Restored 1 manifest")
    await follow(page, "Repositories")
    await follow(page, "app")
    command = await page.get_by_role("row", name="Select v1").locator(".copy").inner_text()
    await docker.login(hold.settings.server.authority, ci.token)
    await docker(*command.split()[1:])
    assert await saved_layers(docker, command.split()[-1]) == builds[0].layers

    await page.set_viewport_size({"width": 360, "height": 640})
    assert await page.evaluate("document.documentElement.scrollWidth") == 360
    for tag in ("latest", "v2"):
        await page.get_by_label(f"Select {tag}").check()
    await press(page, "Delete selected")
    await expect(page.get_by_role("main")).to_contain_text("This frees 3.5 MB")
