"""The services check rights themselves, so no way in can forget to."""

import pytest

from hold.base.digest import digest_of
from hold.base.errors import Forbidden
from hold.images.manifests.push import parse_push
from tests.support.xrpc import start_upload


async def actor_of(hold, user):
    return await hold.app.access.actor(hold.app.db, user.did)


async def test_only_a_writer_uploads_or_adds_a_layer(hold):
    user = await hold.member()
    upload = await start_upload(user)
    await hold.member(user, permissions=["blob:read"])
    reader = await actor_of(hold, user)
    for attempt in (
        hold.app.uploads.start(reader, digest_of(b"layer"), None),
        hold.app.uploads.find(upload, reader),
        hold.app.recorder.add_layer(reader, digest_of(b"manifest"), None),
    ):
        with pytest.raises(Forbidden, match="is not crew with blob:write"):
            await attempt


async def test_nobody_pushes_as_another_and_only_an_admin_removes_for_one(hold):
    owner, other = await hold.member(), await hold.member()
    image = await owner.push(b"layer")
    fields = {
        "userDid": owner.did,
        "repository": "copy",
        "manifestDigest": image.digest,
        "manifest": image.manifest,
    }
    with pytest.raises(Forbidden, match="not from userDid"):
        await hold.app.recorder.push(await actor_of(hold, hold.operator), parse_push(fields))
    with pytest.raises(Forbidden, match="is not crew with crew:admin"):
        await hold.app.remover.remove(await actor_of(hold, other), owner.did, image.digest, None)
    assert await owner.used() == len(b"layer")
