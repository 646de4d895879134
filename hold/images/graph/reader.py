"""Reading all of a user's images, and answering a question about them off the event loop."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from hold.backends.db.base import Database, Row
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.quantities import Size
from hold.images.graph.model import ImageGraph, Key, Node
from hold.images.manifests.times import TIME_COLUMNS, WITH_TIMES, Times
from hold.images.pull_times import PullTimes

T = TypeVar("T")

_USERS_AT_ONCE = 2

_QUERIES = (
    f"""SELECT m.repository, m.digest, m.rkey, m.direct, m.subject, {TIME_COLUMNS} FROM {WITH_TIMES}
        WHERE m.user_did = $1""",
    """SELECT repository, digest, tag, 0 FROM manifest_tags WHERE user_did = $1
       UNION SELECT repository, digest, tag, gone + hidden FROM pds_tags WHERE user_did = $1""",
    "SELECT digest, suspect FROM pds_records WHERE user_did = $1",
    "SELECT parent, child FROM manifest_children WHERE user_did = $1",
    "SELECT manifest, digest_id, size FROM blob_refs WHERE user_did = $1 AND rkey <> ''",
)


class _Rows(NamedTuple):
    manifests: Sequence[Row]
    tags: Sequence[Row]
    records: Sequence[Row]
    children: Sequence[Row]
    layers: Sequence[Row]


class GraphReader:
    """A graph takes memory and processor time, so few are made at once, and one at a time for each user."""

    def __init__(self, db: Database, pull_times: PullTimes) -> None:
        self._db = db
        self._pull_times = pull_times
        self._slots = asyncio.Semaphore(_USERS_AT_ONCE)
        self._turns: WeakValueDictionary[Did, asyncio.Lock] = WeakValueDictionary()

    async def ask(self, user: Did, question: Callable[[ImageGraph], T]) -> T:
        """`question` is a pure function. It runs in a thread, on the images as they were at one moment."""
        await self._pull_times.save_if_possible()
        async with self._turns.setdefault(user, asyncio.Lock()), self._slots:
            async with self._db.snapshot() as sql:
                rows = _Rows(*[await sql.all(query, user) for query in _QUERIES])
            return await asyncio.to_thread(lambda: question(_graph(rows)))


def _graph(rows: _Rows) -> ImageGraph:
    tags: defaultdict[Key, list[str]] = defaultdict(list)
    had_tag = set()
    for repository, digest, tag, is_past in rows.tags:
        if is_past:
            had_tag.add(Key(repository, digest))
        else:
            tags[Key(repository, digest)].append(tag)
    is_suspect = {digest: bool(suspect) for digest, suspect in rows.records}
    nodes = []
    for repository, digest, rkey, direct, subject, *time_columns in rows.manifests:
        key, times = Key(repository, digest), Times.of_row(*time_columns)
        nodes.append(
            Node(
                key,
                rkey,
                times._replace(had_tag=True) if key in had_tag else times,
                tuple(sorted(tags.get(key, ()))),
                direct=bool(direct),
                has_record=digest in is_suspect or not direct,
                suspect=is_suspect.get(digest, False),
                subject=subject,
            )
        )
    children: defaultdict[Digest, list[Digest]] = defaultdict(list)
    for parent, child in rows.children:
        children[parent].append(child)
    layers: defaultdict[Digest, dict[int, Size]] = defaultdict(dict)
    for manifest, number, size in rows.layers:
        layers[manifest][number] = size
    return ImageGraph(nodes, children, layers)
