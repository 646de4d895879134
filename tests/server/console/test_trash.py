"""Removing and restoring images in the console, and what it says when a store is not this database's."""

from hold.backends.blob_stores.layout import MARKER
from tests.server.console.surfer import sign_in


async def test_an_image_from_an_appview_is_deleted_for_good_and_can_be_restored(hold, pds, user):
    pds.publish(user, image := await user.push(b"layer", repository="<b>app"), repository="<b>app")
    surfer = await sign_in(user)
    page = await surfer.get("/account/repositories/manifests", name="<b>app")
    done = await surfer.confirm(await surfer.do(page, "delete", digest=image.digest))
    assert "record stays in your PDS" in done.text and "in the AppView" in done.text
    await hold.gc(graceSeconds=3600)
    assert await user.used() == 0

    trash = await surfer.get("/account/trash")
    assert trash.rows[0].startswith("<b>app") and not trash.find("b")
    assert "Restored 1 manifest" in (await surfer.do(trash, "restore")).text
    assert (await user.used(), await user.can_pull(image)) == (5, True)


async def test_a_user_confirms_suspect_deletions_and_empties_the_trash(hold, pds, user):
    await user.push(b"layer")
    pds.blank.add(user.did)
    await hold.gc()
    surfer = await sign_in(user)
    assert "lacks the records of 1 manifest" in (await surfer.get("/account")).text
    trash = await surfer.do(await surfer.get("/account/trash"), "confirm")
    assert "Its record left your PDS" in trash.rows[0]
    assert "The trash is empty" in (await surfer.confirm(await surfer.do(trash, "empty"))).text
    assert await hold.stored() == {}


async def test_every_page_asks_admins_to_adopt_the_storage(hold):
    await hold.app.store.write_note(MARKER, "another database")
    await hold.restart()
    assert "deletes nothing" not in (await (await sign_in(await hold.member())).get("/account")).text
    captain = await sign_in(hold.operator)
    for path in ("/account", "/admin"):
        page = await captain.get(path)
        assert "hold gc adopt" in page.text
    assert (
        "deletes nothing."
        not in (await captain.confirm(await captain.do(page, "adopt"))).text.partition("Collect now")[0]
    )
    await hold.gc()
