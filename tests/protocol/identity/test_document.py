import pytest
from atproto_core.did_doc import DidDocument as SdkDocument

from hold.protocol.identity.document import DidDocument, did_document, did_web_of, handle_of, read_document

DID = "did:web:hold.example.com"
URL = "https://hold.example.com"


@pytest.mark.parametrize(
    ("url", "did", "handle"),
    [
        ("http://localhost:8080", "did:web:localhost%3A8080", "handle.invalid"),
        ("http://127.0.0.1:8080", "did:web:127.0.0.1%3A8080", "handle.invalid"),
        ("https://Hold.Example.com:443/", DID, "hold.example.com"),
        ("https://hold.example.com:8443", f"{DID}%3A8443", "hold.example.com"),
        ("https://bücher.example.com", "did:web:xn--bcher-kva.example.com", "xn--bcher-kva.example.com"),
    ],
)
def test_names_of_a_public_url(url, did, handle):
    assert (did_web_of(url), handle_of(url)) == (did, handle)


def test_our_document_is_read_alike_by_us_and_the_sdk(key):
    content = did_document(DID, URL + "/", key.public)
    assert read_document(DID, content) == DidDocument(DID, key.public, (key.public,), URL, "hold.example.com")
    theirs = SdkDocument.from_dict(content)
    assert theirs.get_signing_key().public_key_multibase == key.public.multikey
    assert (theirs.get_pds_endpoint(), theirs.get_handle()) == (URL, "hold.example.com")
    assert theirs.get_service_endpoint("#atcr_hold", "AtcrHoldService") == URL


@pytest.mark.parametrize("junk", [None, 1, "text", {}, [], [None, 1, "x", [], {}], [{"id": [], "type": {}}]])
def test_malformed_entries_are_skipped(junk):
    content = dict.fromkeys(("verificationMethod", "service", "alsoKnownAs"), junk)
    assert read_document(DID, content) == DidDocument(DID, None, ())


def test_only_this_dids_atproto_key_is_the_signing_key(key):
    methods = [
        {"id": "#atproto", "type": "Multikey", "publicKeyMultibase": "zBroken"},
        {
            "id": "did:web:other.example.com#atproto",
            "type": "Multikey",
            "publicKeyMultibase": key.public.multikey,
        },
    ]
    assert read_document(DID, {"verificationMethod": methods}) == DidDocument(DID, None, (key.public,))
