"""Signing keys on ATProto's two curves, P-256 and secp256k1.

A signature is 64 bytes, r then s, over the SHA-256 of the data. Ours are always low-S.
No error message repeats any part of a private key.
"""

import codecs
import re
from dataclasses import dataclass, field
from typing import Self

import libipld
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from hold.base.did import KEY_PREFIX, Did
from hold.protocol.repo.errors import RepoError

_ECDSA = ec.ECDSA(hashes.SHA256())
_HEX_SECRET = re.compile(r"[0-9a-fA-F]{64}")
_MAX_MULTIBASE_LENGTH = 256  # Decoding base58 takes quadratic time.


@dataclass(frozen=True, slots=True)
class _Curve:
    jwt_alg: str
    legacy_type: str
    public_codec: bytes
    private_codec: bytes
    group: ec.EllipticCurve


_P256 = _Curve("ES256", "EcdsaSecp256r1VerificationKey2019", b"\x80\x24", b"\x86\x26", ec.SECP256R1())
_K256 = _Curve("ES256K", "EcdsaSecp256k1VerificationKey2019", b"\xe7\x01", b"\x81\x26", ec.SECP256K1())
_CURVES = (_P256, _K256)


@dataclass(frozen=True, slots=True)
class PublicKey:
    """Keys are equal when their points are, whichever form they were read from."""

    multikey: str
    _curve: _Curve = field(compare=False, repr=False)
    _key: ec.EllipticCurvePublicKey = field(compare=False, repr=False)

    @classmethod
    def from_did_key(cls, did: str) -> Self:
        if not did.startswith(f"{KEY_PREFIX}z"):
            raise RepoError("a did:key must start with 'did:key:z'")
        key = cls.from_multikey(did.removeprefix(KEY_PREFIX))
        if key.did_key != did:
            # Otherwise one key would have several identities.
            raise RepoError("a did:key must hold a compressed point")
        return key

    @classmethod
    def from_multikey(cls, text: str) -> Self:
        data = _decode_multibase(text, "the public key is not multibase text")
        for curve in _CURVES:
            if data.startswith(curve.public_codec):
                return cls._from_point(curve, data[2:])
        raise RepoError("the public key is neither P-256 nor secp256k1")

    @classmethod
    def from_legacy(cls, type: str, multibase: str) -> Self:
        """A verification method whose type names the curve, and whose key is a bare point."""
        for curve in _CURVES:
            if type == curve.legacy_type:
                point = _decode_multibase(multibase, "the public key is not multibase text")
                return cls._from_point(curve, point)
        raise RepoError(f"the key type {type[:60]!r} is not supported")

    @classmethod
    def _from_point(cls, curve: _Curve, point: bytes) -> Self:
        try:
            key = ec.EllipticCurvePublicKey.from_encoded_point(curve.group, point)
        except ValueError:
            raise RepoError(f"the public key is not a point on {curve.group.name}") from None
        return cls(_multikey(curve, key), curve, key)

    @property
    def did_key(self) -> Did:
        return Did(KEY_PREFIX + self.multikey)

    @property
    def jwt_alg(self) -> str:
        return self._curve.jwt_alg

    def verify(self, data: bytes, sig: bytes, *, allow_high_s: bool = False) -> bool:
        if len(sig) != 64:
            return False
        r, s = int.from_bytes(sig[:32]), int.from_bytes(sig[32:])
        if s > self._curve.group.group_order // 2 and not allow_high_s:
            return False
        try:
            self._key.verify(encode_dss_signature(r, s), data, _ECDSA)
        except InvalidSignature:
            return False
        return True


class PrivateKey:
    __slots__ = ("_curve", "_key", "public")

    def __init__(self, key: ec.EllipticCurvePrivateKey) -> None:
        curve = next((curve for curve in _CURVES if curve.group.name == key.curve.name), None)
        if curve is None:
            raise RepoError(f"the private key is on {key.curve.name}, not P-256 or secp256k1")
        self._curve = curve
        self._key = key
        self.public = PublicKey(_multikey(curve, key.public_key()), curve, key.public_key())

    @classmethod
    def generate(cls) -> Self:
        return cls(ec.generate_private_key(_P256.group))

    @classmethod
    def load(cls, data: bytes) -> Self:
        """Read a multicodec key (multibase text or raw), PEM, or a bare secp256k1 secret (raw or hex)."""
        if len(data) == 32:
            return cls(_derive(_K256, data))
        if len(data) == 34:
            return cls(_from_multicodec(data))
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace").strip()
        if "-----BEGIN" in text:
            return cls(_from_pem(text))
        if _HEX_SECRET.fullmatch(text):
            return cls(_derive(_K256, bytes.fromhex(text)))
        fault = "the private key is not multibase text, PEM, 64 hex digits, or 32 or 34 raw bytes"
        return cls(_from_multicodec(_decode_multibase(text, fault)))

    def dump(self) -> bytes:
        """One line of multibase text, the form that other ATProto tools read."""
        secret = self._key.private_numbers().private_value.to_bytes(32)
        return f"{libipld.encode_multibase('z', self._curve.private_codec + secret)}\n".encode()

    def sign(self, data: bytes) -> bytes:
        r, s = decode_dss_signature(self._key.sign(data, _ECDSA))
        return r.to_bytes(32) + min(s, self._curve.group.group_order - s).to_bytes(32)


def _multikey(curve: _Curve, key: ec.EllipticCurvePublicKey) -> str:
    point = key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint)
    return libipld.encode_multibase("z", curve.public_codec + point)


def _decode_multibase(text: str, fault: str) -> bytes:
    if len(text) > _MAX_MULTIBASE_LENGTH or not text.isascii():
        raise RepoError(fault)
    try:
        return libipld.decode_multibase(text)[1]
    except ValueError:
        raise RepoError(fault) from None


def _derive(curve: _Curve, secret: bytes) -> ec.EllipticCurvePrivateKey:
    value = int.from_bytes(secret)
    if len(secret) != 32 or not 0 < value < curve.group.group_order:
        raise RepoError(f"the private key is not a valid secret for {curve.group.name}")
    return ec.derive_private_key(value, curve.group)


def _from_multicodec(data: bytes) -> ec.EllipticCurvePrivateKey:
    for curve in _CURVES:
        if data.startswith(curve.private_codec):
            return _derive(curve, data[2:])
        if data.startswith(curve.public_codec):
            raise RepoError("this is a public key, and a private key is needed")
    raise RepoError("the private key's multicodec prefix is neither P-256 nor secp256k1")


def _from_pem(text: str) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(text.encode(), password=None)
    except TypeError:
        raise RepoError("the PEM private key is encrypted; remove its passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise RepoError("the PEM text holds no readable private key") from None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise RepoError("the PEM private key is neither P-256 nor secp256k1")
    return key
