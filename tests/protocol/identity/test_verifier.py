import base64
import json
import random
import subprocess
import sys

import pytest
from atproto_server.auth.jwt import verify_jwt
from cryptography.hazmat.primitives.asymmetric import ec

from hold.base.clock import DAY, MINUTE, SECOND, Clock
from hold.base.errors import RateLimited, Unauthenticated, Unavailable
from hold.protocol.identity.document import audiences_of
from hold.protocol.identity.resolver import DOCUMENT_LIFETIME, DidResolver
from hold.protocol.identity.tokens import MAX_TOKEN_LENGTH, Claims, mint_token
from hold.protocol.identity.verifier import TokenVerifier
from hold.protocol.repo.keys import PrivateKey, PublicKey

HOLD = "did:web:localhost%3A8080"
METHOD = "io.atcr.hold.putCrew"
ABSENT = object()


def k256_key():
    return PrivateKey(ec.generate_private_key(ec.SECP256K1()))


def encode(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


@pytest.fixture
def verifier(resolver, clock):
    return TokenVerifier(resolver, clock, audiences=audiences_of(HOLD))


@pytest.fixture
def did(directory, key):
    return directory.register(key)


@pytest.fixture
def token(key, did, clock):
    """Makes a token that is valid but for the given changes."""

    def make(signer=key, header=None, **claims):
        parts = (
            {"typ": "JWT", "alg": signer.public.jwt_alg} | (header or {}),
            {"iss": did, "aud": HOLD, "exp": (clock.now() + DAY) // SECOND} | claims,
        )
        present = ({name: value for name, value in part.items() if value is not ABSENT} for part in parts)
        signed = ".".join(encode(json.dumps(part).encode()) for part in present)
        return f"{signed}.{encode(signer.sign(signed.encode()))}"

    return make


async def refusal(verifier, token, **options):
    with pytest.raises(Unauthenticated) as caught:
        await verifier.verify(token, **options)
    return caught.value.name


@pytest.mark.parametrize("make_key", [PrivateKey.generate, k256_key])
async def test_minted_tokens(verifier, directory, clock, make_key):
    key, now = make_key(), clock.now()
    local = mint_token(key, audience=HOLD, now=now)
    assert await verifier.verify(local, before_lookup=pytest.fail) == Claims(
        key.public.did_key, None, now + MINUTE
    )
    did = directory.register(key)
    named = mint_token(key, audience=HOLD, now=now, issuer=did, method=METHOD, lifetime=DAY)
    assert await verifier.verify(named) == Claims(did, METHOD, now + DAY)


def test_the_sdk_accepts_a_minted_token(key):
    token = mint_token(key, audience=HOLD, now=Clock().now())
    assert verify_jwt(token, lambda did, _: did, HOLD).iss == key.public.did_key


def test_minting_loads_no_http_library():
    code = (
        "import sys; from hold.protocol.identity import tokens, keyfiles; sys.exit('aiohttp' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


async def test_a_token_from_the_reference_pds(outbound, reference_pds):
    account, clock = await reference_pds.create_account(), Clock()
    verifier = TokenVerifier(
        DidResolver(outbound, reference_pds.plc_url, clock), clock, audiences=audiences_of(HOLD)
    )
    for method in (None, METHOD):
        claims = await verifier.verify(await reference_pds.service_token(account, HOLD, method))
        assert (claims.issuer, claims.method) == (account.did, method)
    assert (
        await refusal(verifier, await reference_pds.service_token(account, "did:web:other.test"))
        == "BadAudience"
    )
    assert await refusal(verifier, account.access_token) == "InvalidToken"


async def test_accepted_variants(verifier, token, did):
    signed, _, text = token().rpartition(".")
    signature = base64.urlsafe_b64decode(text + "==")
    high_s = signature[:32] + (ec.SECP256R1().group_order - int.from_bytes(signature[32:])).to_bytes(32)
    for variant in (
        f"{signed}.{encode(high_s)}",
        token(aud=f"{HOLD}#atcr_hold"),
        token(aud=f"{HOLD}#atproto_pds"),
        token(iss=f"{did}#service"),
        token(header={"typ": ABSENT}, lxm=None, nbf=0, exp=2e9 + 0.5, unknown=[1]),
    ):
        assert (await verifier.verify(variant)).issuer == did


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        *(
            ({"header": {"typ": typ}}, "InvalidToken")
            for typ in ("at+jwt", "refresh+jwt", "application/DPoP+jwt")
        ),
        *(({"header": {"alg": alg}}, "InvalidToken") for alg in ("none", "HS256", ABSENT, [])),
        *(
            ({"exp": exp}, "InvalidToken")
            for exp in (ABSENT, None, "1900000000", True, 1e308, float("nan"), -1)
        ),
        *(({"iss": iss}, "InvalidToken") for iss in (ABSENT, "user.test", 1, "did:plc:\n")),
        ({"header": {"crit": ["b64"]}}, "InvalidToken"),
        ({"aud": ABSENT}, "InvalidToken"),
        ({"lxm": ""}, "InvalidToken"),
        ({"nbf": 1_900_000_000}, "InvalidToken"),
        ({"padding": "x" * MAX_TOKEN_LENGTH}, "InvalidToken"),
        ({"exp": 1_800_000_000}, "ExpiredToken"),
        ({"aud": "did:web:other.test"}, "BadAudience"),
        ({"aud": f"{HOLD}#other"}, "BadAudience"),
        ({"iss": "did:other:x"}, "UnknownIssuer"),
    ],
)
async def test_refused_before_any_lookup(verifier, directory, token, changes, name):
    assert await refusal(verifier, token(**changes)) == name
    assert directory.lookups == []


async def test_forgeries_cost_one_refresh_at_most(verifier, directory, token):
    assert await refusal(verifier, token(header={"alg": "ES256K"})) == "BadSignature"
    assert len(directory.lookups) == 1
    for _ in range(5):
        assert await refusal(verifier, token(PrivateKey.generate())) == "BadSignature"
    assert len(directory.lookups) == 2


async def test_a_rotation_works_at_once_and_ends_the_old_tokens(verifier, directory, token, did):
    old, new_key = token(), k256_key()
    await verifier.verify(old)
    directory.register(new_key, did=did)
    assert (await verifier.verify(token(new_key))).issuer == did
    assert await refusal(verifier, old) == "BadSignature"


async def test_a_token_is_remembered_no_longer_than_its_document(verifier, directory, token, did, clock):
    old = token()
    await verifier.verify(old)
    directory.register(PrivateKey.generate(), did=did)
    clock.advance(DOCUMENT_LIFETIME)
    assert await refusal(verifier, old) == "BadSignature"


@pytest.mark.parametrize("offline", [False, True])
async def test_a_token_is_remembered_until_it_expires(verifier, key, did, clock, monkeypatch, offline):
    token = mint_token(key, audience=HOLD, now=clock.now(), issuer=None if offline else did)
    claims = await verifier.verify(token)
    monkeypatch.delattr(PublicKey, "verify")
    clock.advance(MINUTE - 1)
    assert await verifier.verify(token) == claims
    clock.advance(1)
    assert await refusal(verifier, token) == "ExpiredToken"


async def test_an_unknown_issuer_differs_from_an_outage(verifier, directory, token):
    assert await refusal(verifier, token(iss="did:plc:" + "a" * 24)) == "UnknownIssuer"
    directory.down = True
    with pytest.raises(Unavailable):
        await verifier.verify(token())


async def test_before_lookup_guards_the_network_only(verifier, directory, token, did):
    def refuse():
        raise RateLimited("RateLimitExceeded", "slow down")

    with pytest.raises(RateLimited):
        await verifier.verify(token(), before_lookup=refuse)
    await verifier.verify(token())
    await verifier.verify(token(jti="another"), before_lookup=refuse)
    with pytest.raises(RateLimited):
        await verifier.verify(token(PrivateKey.generate()), before_lookup=refuse)
    assert directory.lookups == [did]


async def test_any_p256_key_counts_only_where_it_is_asked_for(verifier, directory, key, did, token):
    p256, k256 = PrivateKey.generate(), k256_key()
    directory.register(key, did=did, extra_keys=[k256, p256])
    extra = token(p256)
    assert (await verifier.verify(extra, any_p256_key_of=did)).issuer == did
    assert await refusal(verifier, extra) == "BadSignature"
    assert await refusal(verifier, extra, any_p256_key_of="did:web:other.test") == "BadSignature"
    assert await refusal(verifier, token(k256), any_p256_key_of=did) == "BadSignature"


async def test_any_p256_key_needs_no_atproto_key(verifier, directory, did, token):
    directory.documents[did]["verificationMethod"][0]["id"] = "#appview"
    assert await refusal(verifier, token()) == "BadSignature"
    assert (await verifier.verify(token(), any_p256_key_of=did)).issuer == did


async def test_fuzzed_tokens_are_refused_by_name(verifier, clock):
    rng = random.Random(1)
    key = PrivateKey(ec.derive_private_key(1234, ec.SECP256R1()))
    valid = mint_token(key, audience=HOLD, now=clock.now(), method=METHOD)
    await verifier.verify(valid)
    scraps = [*'.=+/-_Aa0 \n\0é"\\{}[],:', "", "\udcff", "1e999", "null", "\\ud800", "[" * 1500, "9" * 400]

    def mutate(text):
        at = rng.randrange(len(text))
        return text[:at] + rng.choice(scraps) + text[at + rng.choice((0, 1, 1, 8)) :]

    def mutate_json():
        parts, index = valid.split("."), rng.randrange(2)
        text = mutate(base64.urlsafe_b64decode(parts[index] + "==").decode())
        parts[index] = encode(text.encode(errors="surrogateescape"))
        return ".".join(parts)

    candidates = {mutate(valid) for _ in range(1500)} | {mutate_json() for _ in range(1500)}
    names = {await refusal(verifier, token, before_lookup=pytest.fail) for token in candidates - {valid}}
    assert names >= {"InvalidToken", "BadAudience", "BadSignature", "UnknownIssuer"}
