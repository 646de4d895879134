"""The crew list, sorted by usage."""

import asyncio

from hold.server.console.visit import PAGE_SIZE
from tests.server.console.conftest import on_both_engines
from tests.support.quota import push_bytes


def shown(page):
    return [each["href"].partition("did=")[2] for each in page.find("a") if "/member?" in each["href"]]


@on_both_engines
async def test_the_whole_crew_is_sorted_by_usage_across_pages_and_within_a_search(hold, captain):
    robots = await asyncio.gather(*(hold.member(role="robot") for _ in range(2 * PAGE_SIZE + 1)))
    robots.sort(key=lambda each: each.did)
    person = await hold.member(role="person")
    for member, size in ((robots[-1], 1000), (person, 950), (robots[30], 900), (robots[40], 900)):
        await push_bytes(member, size)

    unsorted = await captain.get("/admin/crew")
    [by_usage] = [each["href"] for each in unsorted.find("a") if "sort=usage" in each["href"]]
    page = await captain.get(by_usage)
    assert shown(page)[:4] == [each.did for each in (robots[-1], person, robots[30], robots[40])]
    [search] = [form for form in page.forms if "q" in form.fields]
    assert search.value("sort") == "usage"

    pages = [await captain.get("/admin/crew", sort="usage", q="robot")]
    while following := pages[-1].find("a", rel="next"):
        pages.append(await captain.get(following[0]["href"]))
    users = [robots[-1], robots[30], robots[40]]
    expected = [each.did for each in users + [each for each in robots if each not in users]]
    assert [did for page in pages for did in shown(page)] == expected
    assert shown(await captain.get(pages[2].find("a", rel="prev")[0]["href"])) == shown(pages[1])


@on_both_engines
async def test_a_sorted_list_finds_handles_and_survives_bad_parameters(captain, authority):
    did = authority.account("one.test")
    await captain.do("/admin/crew", "add", member="one.test")
    page = await captain.get("/admin/crew", sort="usage", q="@ONE.te")
    assert shown(page) == [did] and "sort=usage" in page.find("a", **{"aria-current": "true"})[0]["href"]
    assert (await captain.get("/admin/crew", sort="usage", cursor="9" * 30 + " x")).status == 400
    assert len((await captain.get("/admin/crew", sort="else")).rows) == 2
