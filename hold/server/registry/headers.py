"""Headers that several routes of the registry API send."""

import re
from collections.abc import Sequence

from yarl import URL

DIGEST = "Docker-Content-Digest"

_MOST_WARNING_CHARACTERS = 2000
_NOT_PLAIN = re.compile(r'[^ -~]|["\\]')


def warning(texts: Sequence[str]) -> dict[str, str]:
    text = _NOT_PLAIN.sub("?", "; ".join(texts))[:_MOST_WARNING_CHARACTERS]
    return {"Warning": f'299 - "{text}"'} if text else {}


def next_page(url: URL, last: str | None) -> dict[str, str]:
    return {"Link": f'<{url.update_query(last=last)}>; rel="next"'} if last else {}
