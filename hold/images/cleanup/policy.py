"""A retention policy: which images to keep in some repositories."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hold.base.clock import SECOND
from hold.base.errors import BadRequest
from hold.base.globs import check_glob, check_tag_glob, matcher
from hold.base.quantities import Duration
from hold.base.text import without_none
from hold.records.ledger.model import NO_REPOSITORY
from hold.settings.quota import RetentionSettings


@dataclass(frozen=True)
class Policy:
    """It keeps an image if any of its three rules does."""

    repositories: str
    keep_last: int | None = None
    keep_tags: tuple[str, ...] = ()
    keep_within: Duration | None = None
    include_appview: bool = False

    @classmethod
    def parse(cls, fields: Mapping[str, Any]) -> "Policy":
        """From `io.atcr.hold.defs#retentionPolicy`, which its lexicon has already checked."""
        seconds = fields.get("keepWithinSeconds")
        policy = cls(
            repository_glob(fields["repositories"]),
            fields.get("keepLast"),
            tag_globs(fields.get("keepTags", ())),
            None if seconds is None else seconds * SECOND,
            fields.get("includeAppView", False),
        )
        if not (policy.keep_last or policy.keep_tags or policy.keep_within):
            raise BadRequest(
                "InvalidPolicy",
                "a policy needs at least one rule: how many tagged images to keep, which tags, or for how long",
            )
        return policy

    @classmethod
    def of_tier(cls, settings: RetentionSettings) -> "Policy":
        return cls(**dict(settings))

    def to_json(self) -> dict[str, Any]:
        return without_none(
            repositories=self.repositories,
            keepLast=self.keep_last,
            keepTags=list(self.keep_tags) or None,
            keepWithinSeconds=self.keep_within and self.keep_within // SECOND,
            includeAppView=self.include_appview,
        )

    def with_appview(self, included: bool) -> "Policy":
        return replace(self, include_appview=included)

    def covers(self, repository: str) -> bool:
        """Nobody knows the tags of a manifest whose repository is not known, so no policy covers it."""
        return repository != NO_REPOSITORY and bool(self._matches_repository(repository))

    @cached_property
    def keeps_tag(self) -> Callable[[str], object]:
        return matcher(self.keep_tags)

    @cached_property
    def _matches_repository(self) -> Callable[[str], object]:
        return matcher([self.repositories])


UNTAGGED = Policy("*", keep_tags=("*",))
"""It removes the images that have no tag."""


def repository_glob(text: str) -> str:
    try:
        return check_glob(text)
    except ValueError as error:
        raise BadRequest("InvalidRepository", str(error)) from None


def tag_globs(texts: Iterable[str]) -> tuple[str, ...]:
    try:
        return tuple(dict.fromkeys(map(check_tag_glob, texts)))
    except ValueError as error:
        raise BadRequest("InvalidTag", str(error)) from None
