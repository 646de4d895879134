"""Tags that their owner has marked as immutable. Such a tag names one manifest until that is deleted by name."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import orjson

from hold.backends.db.base import Sql, Tx
from hold.base.did import Did
from hold.base.digest import Digest
from hold.base.errors import Forbidden
from hold.base.globs import matcher
from hold.base.image_names import is_referrer_tag
from hold.images.manifests.tags import resolve
from hold.records.ledger.repository_blobs import Place
from hold.records.removals.entries import taken_down_from


class ImmutableTags:
    def __init__(self, globs: Mapping[str, Sequence[str]]) -> None:
        self.globs = globs
        """For each glob of repositories, the globs of the tags that are immutable there."""
        self._matchers = [(matcher([repositories]), matcher(tags)) for repositories, tags in globs.items()]

    def cover(self, repository: str, tag: str) -> bool:
        """A tag of signatures never counts, because each further signature moves it."""
        matches = any(has_place(repository) and has_tag(tag) for has_place, has_tag in self._matchers)
        return matches and not is_referrer_tag(tag)


async def immutable_tags_of(sql: Sql, user: Did) -> ImmutableTags:
    rows = await sql.all("SELECT repositories, tags FROM immutable_tags WHERE user_did = $1 ORDER BY 1", user)
    return ImmutableTags({repositories: orjson.loads(tags) for repositories, tags in rows})


async def put_immutable_tags(tx: Tx, user: Did, repositories: str, tags: Sequence[str]) -> None:
    """With no tags, the entry for that glob of repositories is removed."""
    await tx.run("DELETE FROM immutable_tags WHERE user_did = $1 AND repositories = $2", user, repositories)
    if tags:
        await tx.run(
            "INSERT INTO immutable_tags (user_did, repositories, tags) VALUES ($1, $2, $3)",
            *(user, repositories, orjson.dumps(tags).decode()),
        )


async def erase_immutable_tags(tx: Tx, user: Did) -> None:
    await tx.run("DELETE FROM immutable_tags WHERE user_did = $1", user)


async def require_movable(sql: Sql, place: Place, tags: Iterable[str], to: Digest | None) -> list[str]:
    """Refuse to move an immutable tag to another manifest or, if `to` is None, to take it from its own.

    Returns the immutable tags that name nothing yet.
    """
    immutable, free = await immutable_tags_of(sql, place.owner), []
    for tag in (tag for tag in tags if immutable.cover(place.repository, tag)):
        live = await resolve(sql, place, tag)
        if (holder := live or (await withheld_tags(sql, place, [tag])).get(tag)) is None:
            free.append(tag)
        elif holder != to:
            note = "" if live else ", which is taken down"
            advice = "Push with another tag" if to else "Delete the whole image with `hold rm`"
            raise Forbidden(
                "ImmutableTag",
                f"the tag {tag} of {place.repository} is immutable, and names {holder}{note}. "
                f"{advice}, or lift that with `hold retention unprotect`",
                tag=tag,
                digest=holder,
            )
    return free


async def withheld_tags(sql: Sql, place: Place, tags: Collection[str]) -> dict[str, Digest]:
    """Those of the tags that are immutable and belong to a manifest that is taken down, each with that manifest."""
    immutable = await immutable_tags_of(sql, place.owner)
    covered = {tag for tag in tags if immutable.cover(place.repository, tag)}
    entries = await taken_down_from(sql, *place) if covered else []
    return {tag: entry.digest for entry in entries for tag in covered.intersection(entry.content["tags"])}
