import pytest
from yarl import URL

from hold.backends.blob_stores.signed_urls import UrlSigner
from hold.backends.blob_stores.store import URL_LIFETIME
from hold.base.errors import Forbidden


def refusal(signer, *request):
    with pytest.raises(Forbidden) as caught:
        signer.verify(*request)
    return caught.value.name


def test_a_url_works_until_it_expires(signer, clock):
    url = URL(signer.sign("GET", "/blobs/a"))
    assert str(url).startswith("http://localhost:8080/blobs/a?")
    clock.advance(URL_LIFETIME - 1)
    signer.verify("GET", url.path, url.query)
    clock.advance(1)
    assert refusal(signer, "GET", url.path, url.query) == "ExpiredUrl"


def test_any_change_breaks_the_signature(signer, clock):
    query = dict(URL(signer.sign("GET", "/blobs/a")).query)
    assert refusal(signer, "HEAD", "/blobs/a", query) == "InvalidSignature"
    assert refusal(signer, "GET", "/blobs/b", query) == "InvalidSignature"
    assert refusal(signer, "GET", "/blobs/a", {}) == "InvalidSignature"
    assert (
        refusal(UrlSigner(b"other", "http://localhost", clock), "GET", "/blobs/a", query)
        == "InvalidSignature"
    )
    for name, value in query.items():
        for changed in ("", value + "0", value[:-1], "é", "\udcff", "9" * 5000):
            assert refusal(signer, "GET", "/blobs/a", query | {name: changed}) == "InvalidSignature"
