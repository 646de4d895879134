"""The choice of one image among those that an archive holds. In doubt it refuses."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hold.base.digest import hex_of
from hold.client.oci.errors import ImageError
from hold.client.oci.image import Image
from hold.client.oci.names import Name, parse_name
from hold.client.oci.reference import Reference

_NAMES_SHOWN = 20


@dataclass(frozen=True)
class Entry:
    """Something that an archive lists. Entries with one `identity` are the same."""

    identity: str
    names: Sequence[str]
    load: Callable[[], Image]
    is_image: bool = True
    """False for a referrer, or for one platform of an image. Those are pushed alone only when they are named."""
    aliases: Sequence[str] = ()

    @property
    def parsed_names(self) -> set[Name]:
        """A bare tag beside a full name belongs to that name's repository."""
        names = [parse_name(name) for name in self.names]
        own = next((name.repository for name in names if name.repository), None)
        return {Name(name.repository or own, name.tag) for name in names}

    def answers_to(self, wanted: str) -> bool:
        """`docker.io/library/app:v1` is also `app:v1`, `app` and `v1`."""
        if wanted in (self.identity, hex_of(self.identity), *self.aliases):
            return True
        return any(name.endswith((f"/{wanted}", f":{wanted}")) for name in self.names) or any(
            f"/{name.repository}".endswith(f"/{wanted}") for name in self.parsed_names if name.repository
        )


def choose(entries: Sequence[Entry], name: str | None, target: Reference | None) -> Entry:
    """Choose what `name` names. Without a name, choose what has the target's name, or else the only image."""
    images = [entry for entry in entries if entry.is_image]
    if name is not None:
        exact = [entry for entry in entries if name in entry.names]
        found = exact or _answering(images, name) or _answering(entries, name)
    elif not images:
        raise ImageError("it lists no image")
    else:
        found = next(filter(None, _matches(entries, images, target)), images) if target else images
    if len({entry.identity for entry in found}) == 1:
        return found[0]
    fault = "it holds several images" if name is None else f"{name!r} does not name exactly one of its images"
    raise ImageError(f"{fault}; choose with --image from: {_choices(images or entries) or 'nothing'}")


def _answering(entries: Sequence[Entry], name: str) -> list[Entry]:
    return [entry for entry in entries if entry.answers_to(name)]


def _matches(entries: Sequence[Entry], images: list[Entry], target: Reference) -> Iterator[list[Entry]]:
    """The entries that the target may mean, from the closest match to the loosest."""
    if target.digest:
        yield [entry for entry in entries if entry.identity == target.digest]
    repositories = _repositories_like(target.repository, entries)
    tag = target.tag or "latest"

    def named(among: Sequence[Entry], fits: Callable[[Name], bool]) -> list[Entry]:
        return [entry for entry in among if any(map(fits, entry.parsed_names))]

    for among in (images, entries) if target.tag else (images,):
        yield named(among, lambda name: name.repository in repositories and name.tag == tag)
        bare = named(among, lambda name: name == (None, tag))
        if target.tag:
            yield bare
        else:
            # Nobody typed `latest`, so it must not win over an image that has the repository's name.
            yield bare + named(
                among, lambda name: name.repository in repositories or name == (None, target.repository)
            )


def _repositories_like(wanted: str, entries: Sequence[Entry]) -> set[str]:
    """`team/app` stands for `app` only if the archive has no `app`, and no other such name."""
    known = {name.repository for entry in entries for name in entry.parsed_names if name.repository}
    if own := known & {wanted, str(parse_name(f"{wanted}:tag").repository)}:
        return own
    longer = {name for name in known if name.endswith(f"/{wanted}")}
    return longer if len(longer) == 1 else set()


def _choices(entries: Sequence[Entry]) -> str:
    pairs = dict.fromkeys((entry.names[0] if entry.names else None, entry.identity) for entry in entries)
    uses = Counter(name for name, _ in pairs)
    shown = [name if name and uses[name] == 1 else identity for name, identity in pairs]
    more = f" and {len(shown) - _NAMES_SHOWN} more" if len(shown) > _NAMES_SHOWN else ""
    return ", ".join(name[:300] for name in shown[:_NAMES_SHOWN]) + more
