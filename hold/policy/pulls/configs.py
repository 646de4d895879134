"""Telling whether a download is of an image's config, which is what counts as a pull.

The hold takes each user's word for what a blob is, so one blob can be a config in one image and a layer in another.
Nobody must be able to make another user's layer cost a pull, or their config free. So where users disagree, the
blob's own bytes decide.
"""

from enum import Enum, auto

import orjson

from hold.backends.blob_stores.store import BlobStore
from hold.backends.db.base import Database
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Size
from hold.records.blob_lifetime.numbering import id_of
from hold.records.blob_lifetime.states import LARGEST_METADATA

_REMEMBERED_BLOBS = 10_000
_ANY_TIME = "~"  # sorts after every record key

# Whether the blob $1 was a layer or a manifest before $2. Record keys are TIDs, which sort by time.
_USED_OTHERWISE = f"""SELECT 1 WHERE EXISTS (
    SELECT 1 FROM blob_refs r WHERE r.digest_id = {id_of("$1")} AND r.rkey <> '' AND r.rkey < $2 AND NOT EXISTS (
        SELECT 1 FROM manifests m WHERE m.digest = r.manifest AND m.user_did = r.user_did AND m.config = $1
    )
) OR EXISTS (SELECT 1 FROM manifests WHERE digest = $1 AND rkey < $2)"""


class _Content(Enum):
    IMAGE_CONFIG = auto()
    OTHER_DOCUMENT = auto()
    """A JSON object, such as a Helm chart's config or a signature. It could be either a config or a layer."""
    NO_DOCUMENT = auto()


class Configs:
    def __init__(self, db: Database, store: BlobStore) -> None:
        self._db = db
        self._store = store
        self._contents: dict[Digest, _Content] = {}

    async def is_config(self, owner: Did, digest: Digest, size: Size) -> bool:
        """`owner` is the user whom the puller names, and may have nothing to do with the blob."""
        named = "SELECT 1 FROM manifests WHERE config = $1 AND subject IS NULL"  # A referrer is no image.
        if not await self._db.one(f"{named} LIMIT 1", digest):
            return False
        if await self._db.one(f"{named} AND user_did = $2 LIMIT 1", digest, owner):
            return True
        if not await self._db.one(_USED_OTHERWISE, digest, _ANY_TIME):
            return True
        content = await self._content(digest) if size <= LARGEST_METADATA else _Content.NO_DOCUMENT
        if content is not _Content.OTHER_DOCUMENT:
            return content is _Content.IMAGE_CONFIG
        [(first_as_config,)] = await self._db.scan(
            "SELECT MIN(rkey) FROM manifests WHERE config = $1", digest
        )
        return not await self._db.scan(_USED_OTHERWISE, digest, first_as_config)

    async def _content(self, digest: Digest) -> _Content:
        if digest not in self._contents:
            content = _content_of(await self._store.read_whole(digest))
            if len(self._contents) >= _REMEMBERED_BLOBS:
                self._contents.clear()
            self._contents[digest] = content
        return self._contents[digest]


def _content_of(data: bytes) -> _Content:
    try:
        document = orjson.loads(data)
    except orjson.JSONDecodeError:
        return _Content.NO_DOCUMENT
    if not (isinstance(document, dict) and document):
        return _Content.NO_DOCUMENT
    return _Content.IMAGE_CONFIG if document.keys() & {"rootfs", "architecture"} else _Content.OTHER_DOCUMENT
