import libipld
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from hold.protocol.repo.errors import RepoError
from hold.protocol.repo.keys import PrivateKey, PublicKey
from tests.protocol.repo.helpers import interop, unbase64


def pem(key, form=PrivateFormat.PKCS8, encryption=None):
    return key.private_bytes(Encoding.PEM, form, encryption or NoEncryption())


def test_public_signatures():
    for case in interop("crypto/signature-fixtures.json"):
        key = PublicKey.from_did_key(case["publicKeyDid"])
        data, sig = unbase64(case["messageBase64"]), unbase64(case["signatureBase64"])
        assert key == PublicKey.from_legacy(case["didDocSuite"], case["publicKeyMultibase"])
        assert key.jwt_alg == case["algorithm"]
        assert key.verify(data, sig) == case["validSignature"]
        assert key.verify(data, sig, allow_high_s=True) == ("der-encoded" not in case["tags"])


def test_public_did_keys():
    for case in interop("crypto/w3c_didkey_K256.json"):
        text = case["privateKeyBytesHex"]
        for data in (text.encode(), text.upper().encode() + b"\r\n", bytes.fromhex(text)):
            assert PrivateKey.load(data).public.did_key == case["publicDidKey"]
    for case in interop("crypto/w3c_didkey_P256.json"):
        secret = libipld.decode_multibase("z" + case["privateKeyBytesBase58"])[1]
        assert PrivateKey.load(b"\x86\x26" + secret).public.did_key == case["publicDidKey"]


@pytest.mark.parametrize("curve", [ec.SECP256R1(), ec.SECP256K1()], ids=lambda curve: curve.name)
class TestEachCurve:
    def test_every_saved_form_loads(self, curve):
        raw = ec.generate_private_key(curve)
        key = PrivateKey(raw)
        text = key.dump().decode()
        forms = [text.encode(encoding) for encoding in ("ascii", "utf-8-sig", "utf-16")]
        forms += [
            libipld.decode_multibase(text.strip())[1],
            pem(raw),
            pem(raw, PrivateFormat.TraditionalOpenSSL),
        ]
        assert {PrivateKey.load(form).public for form in forms} == {key.public}

    def test_signatures_are_low_s_and_bound_to_their_data(self, curve):
        key = PrivateKey(ec.generate_private_key(curve))
        for data in map(bytes, range(40)):
            sig = key.sign(data)
            assert int.from_bytes(sig[32:]) <= curve.group_order // 2
            assert key.public.verify(data, sig)
            assert not key.public.verify(data + b"x", sig)
        assert not key.public.verify(b"", bytes(64))
        assert not key.public.verify(b"", b"\xff" * 64, allow_high_s=True)

    def test_an_uncompressed_point_is_a_legacy_key_but_no_did_key(self, curve):
        raw = ec.generate_private_key(curve)
        public = PrivateKey(raw).public
        point = raw.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        suite = f"Ecdsa{curve.name.capitalize()}VerificationKey2019"
        assert PublicKey.from_legacy(suite, libipld.encode_multibase("z", point)) == public
        codec = libipld.decode_multibase(public.multikey)[1][:2]
        with pytest.raises(RepoError, match="compressed"):
            PublicKey.from_did_key("did:key:" + libipld.encode_multibase("z", codec + point))


def test_new_keys_are_p256():
    assert PrivateKey.generate().public.jwt_alg == "ES256"


def test_unusable_private_keys_name_the_cause():
    for data, cause in [
        (b"", "not multibase"),
        (bytes(32), "not a valid secret"),
        (b"f" * 64, "not a valid secret"),
        (PrivateKey.generate().public.multikey.encode(), "this is a public key"),
        (pem(ec.generate_private_key(ec.SECP384R1())), "secp384r1"),
        (pem(ed25519.Ed25519PrivateKey.generate()), "neither P-256"),
        (pem(ec.generate_private_key(ec.SECP256R1()), encryption=BestAvailableEncryption(b"x")), "encrypted"),
        (b"-----BEGIN NOTHING-----", "no readable"),
    ]:
        with pytest.raises(RepoError, match=cause):
            PrivateKey.load(data)
