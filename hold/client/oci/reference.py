"""The name of an image in a hold: `repository[:tag][@digest]`, in the distribution spec's grammar."""

from dataclasses import dataclass

from hold.base.digest import DIGEST_SYNTAX, is_digest
from hold.base.image_names import is_path, is_tag


@dataclass(frozen=True)
class Reference:
    repository: str
    tag: str | None = None
    digest: str | None = None

    @property
    def version(self) -> str:
        return self.digest or self.tag or "latest"

    @property
    def tag_or_default(self) -> str | None:
        """A digest alone implies no tag."""
        return self.tag if self.digest else self.version

    def __str__(self) -> str:
        return f"{self.repository}{'@' if self.digest else ':'}{self.version}"


def parse_reference(text: str) -> Reference:
    """Raises ValueError."""
    name, at, digest = text.partition("@")
    repository, colon, tag = name.partition(":")
    if not is_path(repository):
        raise ValueError(
            f"{repository[:80]!r} is not a repository name: up to 255 lower-case letters and digits, "
            "with . _ - or / between them"
        )
    if colon and not is_tag(tag):
        raise ValueError(f"{tag[:80]!r} is not a tag: up to 128 letters, digits and . _ -, such as v1.2")
    if at and not is_digest(digest):
        raise ValueError(f"{digest[:140]!r} is not {DIGEST_SYNTAX}")
    return Reference(repository, tag or None, digest or None)
