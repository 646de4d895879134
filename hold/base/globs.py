"""Globs of repositories and tags. `*` is any text, slashes included, `?` one character, and `[0-9]` one of a set."""

import re
from collections.abc import Callable, Iterable
from fnmatch import translate

LONGEST_GLOB = 255

_GLOB = re.compile(r"(?:[A-Za-z0-9._/*?-]|\[!?[A-Za-z0-9._-]+\])+")


def check_glob(text: str) -> str:
    """A regular expression or a list would match nothing, and so keep nothing. Both are refused."""
    if len(text) > LONGEST_GLOB or not _GLOB.fullmatch(text):
        raise ValueError(
            f"{text[:80]!r} is not a glob such as v* or team/*: use up to {LONGEST_GLOB} letters, digits and "
            ". _ - /, with * for any text, ? for one character and [0-9] for one of a set"
        )
    return text


def check_tag_glob(text: str) -> str:
    if "/" in check_glob(text) or text.startswith((".", "-")):
        raise ValueError(f"{text[:80]!r} can match no tag: a tag has no /, and does not start with . or -")
    return text


def matcher(globs: Iterable[str]) -> Callable[[str], object]:
    """A function that is true of the texts that any of the globs matches."""
    return re.compile("|".join(map(translate, globs)) or "(?!)").match
