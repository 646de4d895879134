"""The bar that fills as a member's pulls are used."""

from hold.base.digest import digest_of
from tests.server.console.surfer import sign_in


async def test_the_bar_fills_and_warns_as_pulls_are_used(start_hold):
    hold = await start_hold(pulls={"policy": "reject", "authenticated": 5})
    member = await hold.member()
    image, surfer, seen = await member.push(b"layer"), await sign_in(member), []
    for pulls in (0, 1, 3, 1):
        for _ in range(pulls):
            await member.download(digest_of(image.config))
        page = await surfer.get("/account")
        bar = page.find("rect")[-1]
        seen.append((bar["class"], float(bar["width"].rstrip("%")), page.notes["pulls"].partition(" The")[0]))
    assert seen == [
        ("fill good", 0, "Pulls 0 of 5 used Within the limit 5 left."),
        ("fill good", 20, "Pulls 1 of 5 used Within the limit 4 left."),
        ("fill warn", 80, "Pulls 4 of 5 used Near the limit 1 left."),
        ("fill bad", 100, "Pulls 5 of 5 used Limit reached 0 left."),
    ]
    assert "Further pulls are refused until" in page.text
