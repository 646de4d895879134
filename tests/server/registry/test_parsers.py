"""Whatever is given as a name, a range or a scope, the answer is right or a clear refusal."""

import random
import re
from urllib.parse import quote

from hypothesis import given, settings
from hypothesis import strategies as st

from hold.base.errors import HoldError
from hold.base.image_names import check_member_name, is_path, plc_name, plc_named, split_name
from hold.server.blob_responses import parse_range
from hold.server.registry.bearer_tokens import CATALOG, MOST_SCOPES, parse_scopes, scope_for
from hold.server.registry.bodies import parse_content_range
from hold.server.registry.manifests import is_acceptable
from tests.support.registry import basic

fuzz = settings(max_examples=300, derandomize=True, deadline=None, database=None)
# As the OCI Distribution Specification gives it.
NAME = re.compile(r"[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*(\/[a-z0-9]+((\.|_|__|-+)[a-z0-9]+)*)*")


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces) | st.integers(0, 0x2FF).map(chr), max_size=10).map("".join)


def valid_names():
    word, between = st.sampled_from(["a", "0", "app"]), st.sampled_from([".", "_", "__", "-", "---", "/"])
    return st.builds(
        lambda first, rest: first + "".join(map("".join, rest)),
        word,
        st.lists(st.tuples(between, word), max_size=4),
    )


def outcome(parse, *arguments):
    try:
        return parse(*arguments)
    except HoldError as error:
        return error.status


@fuzz
@given(made_of("a", "0", "did-plc-", "captain", ".", "_", "-", "/", "A", "\n", "a" * 250) | valid_names())
def test_names(text):
    is_valid = len(text) <= 255 and bool(NAME.fullmatch(text))
    parts = outcome(split_name, text)
    assert (parts != 400) == is_valid
    if is_valid:
        assert "/".join(parts) == (text if "/" in text else f"captain/{text}") and "/" not in parts[0]
    if outcome(check_member_name, text) != 400:
        assert split_name(f"{text}/app")[0] == text != "captain" and "." not in text and not plc_named(text)
    if did := plc_named(text):
        assert plc_name(did) == text


NUMBERS = st.integers(0, 30) | st.integers(0, 10**25)


@fuzz
@given(st.none() | NUMBERS, st.none() | NUMBERS, st.integers(0, 20))
def test_a_range_selects_what_slicing_does(first, last, size):
    header = f"bytes={'' if first is None else first}-{'' if last is None else last}"
    if first is None:
        wanted = None if last is None else range(size)[-last:] if last else range(0)
    else:
        wanted = range(size)[first : None if last is None else last + 1]
    assert outcome(parse_range, header, size) == (416 if wanted == range(0) else wanted)


@fuzz
@given(
    made_of("bytes=", "bytes ", "-", ",", "/", "*", "0", "7", "9" * 30, "9" * 5000, "٣", " "),
    st.integers(0, 20),
)
def test_any_text_as_a_range(header, size):
    span = outcome(parse_range, header, size)
    assert span in (None, 416) or 0 <= span.start < span.stop <= size
    try:
        assert parse_content_range(header, size) == int(re.search("[0-9]+", header)[0])
    except HoldError as error:
        assert error.status in (400, 416)


@fuzz
@given(
    st.lists(
        made_of("repository", "registry", "catalog", ":", ",", " ", "pull", "push", "*", "ci/app", "(plugin)")
    )
)
def test_any_text_as_scopes(texts):
    for name, actions in parse_scopes(texts).items():
        assert name == CATALOG or (is_path(name) and any(f":{name}:" in text for text in texts))
        assert actions <= {"pull", "push", "delete"}
        assert all(action in "".join(texts) or "*" in "".join(texts) for action in actions)


@fuzz
@given(st.dictionaries(valid_names(), st.sampled_from(["pull", "push", "delete"])))
def test_the_scope_of_a_challenge_grants_what_was_missing(wanted):
    scopes = outcome(parse_scopes, [" ".join(scope_for(*each) for each in wanted.items())])
    if len(wanted) > MOST_SCOPES:
        assert scopes == 400
    else:
        assert scopes == {
            name: {"pull", "push"} if action == "push" else {action} for name, action in wanted.items()
        }


@fuzz
@given(made_of("application/vnd.oci.", "*/*", ";", ",", "q=", "0", ".", " "))
def test_a_type_that_is_listed_is_acceptable_whatever_follows(rest):
    assert is_acceptable("application/vnd.oci.x+json", f"application/vnd.oci.x+json,{rest}")


async def test_no_request_makes_the_server_fail(hold, app):
    image, rng = await app.push(b"layer", tag="v1"), random.Random(14)
    odd = [
        "",
        "0",
        "-1",
        "9" * 400,
        "\0",
        "é",
        "..",
        "%",
        "a:b",
        "sha256:",
        "sha512:" + "0" * 128,
        "ci/app",
        '"',
        " ",
    ]
    odd += [
        image.digest,
        *image.blobs,
        "v1",
        "bytes=1-",
        "0-4",
        "repository:ci/app:*",
        "*",
        "holdb..",
        "hold_",
    ]
    statuses = set()
    for _ in range(600):
        word = rng.choice([quote(rng.choice(odd), safe=":/"), "%ff", "%ed%a0%80"])
        location = await app.start() if rng.random() < 0.05 else f"blobs/uploads/{word}"
        paths = [f"{kind}/{word}" for kind in ("manifests", "blobs", "referrers")]
        paths += [
            location,
            "blobs/uploads/",
            "tags/list",
            "/v2/_catalog",
            "/v2/token",
            f"/v2/{word}/tags/list",
        ]
        names = rng.sample(
            ["n", "last", "digest", "mount", "from", "tag", "scope", "artifactType", "digest-algorithm"], 2
        )
        query = "&".join(f"{name}={rng.choice([quote(rng.choice(odd)), '%ff'])}" for name in names)
        text = rng.choice(odd).replace("\0", "")
        header = rng.choice(
            ["Range", "Content-Range", "Accept", "If-None-Match", "If-Range", "Content-Type", "Host"]
        )
        headers = rng.choice([{header: text}] * 6 + [basic(text), {"Authorization": f"Bearer {text}"}])
        method = rng.choice(["GET", "GET", "HEAD", "POST", "PUT", "PATCH"])
        answer = await app.request(
            method, f"{rng.choice(paths)}?{query}", rng.choice([None, b"bytes"]), headers
        )
        assert answer.status < 500, (method, query, headers, answer.body)
        statuses.add(answer.status)
    assert statuses >= {200, 202, 400, 401, 404, 405}
