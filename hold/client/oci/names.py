"""The names that archives and layouts give their images."""

import re
from typing import NamedTuple

from hold.client.oci.manifest import Descriptor

REF_NAME = "org.opencontainers.image.ref.name"
CONTAINERD_NAME = "io.containerd.image.name"
CONTAINERD_SUBJECT = "io.containerd.manifest.subject"
PULLED_REPOSITORY = "io.atcr.hold.repository"
PULLED_OWNER = "io.atcr.hold.owner"

_REFERRER_TAG = re.compile(r"sha256-([0-9a-f]{64})[a-zA-Z0-9._-]{0,57}")


class Name(NamedTuple):
    repository: str | None  # without the registry's host
    tag: str | None


def parse_name(text: str) -> Name:
    """`docker.io/library/app:v1` is the tag `v1` of `app`. A single word is a tag."""
    if not re.search("[/:@]", text):
        return Name(None, text)
    *parts, last = text.partition("@")[0].split("/")
    last, _, tag = last.partition(":")
    if parts and (re.search("[.:]", parts[0]) or parts[0] == "localhost"):
        del parts[0]
    if parts == ["library"]:
        del parts[0]
    return Name("/".join([*parts, last]), tag or None)


def annotation(item: Descriptor, key: str) -> str | None:
    value = item.annotations.get(key)
    return str(value) if value else None


def names_of(item: Descriptor) -> list[str]:
    return [name for key in (CONTAINERD_NAME, REF_NAME) if (name := annotation(item, key))]


def subject_of_tag(tag: str | None) -> str | None:
    """The digest that a tag such as cosign's `sha256-<hex>.sig` refers to."""
    match = _REFERRER_TAG.fullmatch(tag or "")
    return f"sha256:{match[1]}" if match else None
