import pytest

from hold.protocol.lexicon import LexiconError, Lexicons
from tests.protocol.repo.helpers import interop
from tests.support.needs import vectors

RECORD = "example.lexicon.record"


@pytest.fixture(scope="module")
def catalog():
    return Lexicons.from_directories(
        vectors("atproto-interop/lexicon/catalog"), vectors("atproto-lexicons/lexicons")
    )


def test_documents():
    for case in interop("lexicon/lexicon-valid.json"):
        assert Lexicons([case["lexicon"]]).ids == {case["lexicon"]["id"]}
    for case in interop("lexicon/lexicon-invalid.json"):
        with pytest.raises(LexiconError):
            Lexicons([case["lexicon"]])


def test_valid_records(catalog):
    for case in interop("lexicon/record-data-valid.json"):
        catalog.check_record(RECORD, case["data"], case["rkey"])


def test_invalid_records_fail_at_the_faulty_field(catalog):
    for case in interop("lexicon/record-data-invalid.json"):
        others = case["data"].keys() - {"$type", "integer"}
        # Some cases also lack the required field, which would hide the fault they are about.
        data = {"integer": 1} | case["data"] if others else case["data"]
        with pytest.raises(LexiconError) as caught:
            catalog.check_record(RECORD, data, case["rkey"])
        assert caught.value.path.startswith(f"record.{min(others, default='integer')}"), case["name"]


def test_messages(catalog):
    stream = "example.lexicon.subscription"
    catalog.check_message(stream, "#yo", {"seq": 1, "yo": True})
    with pytest.raises(LexiconError, match=r"message\.yo is required"):
        catalog.check_message(stream, "#yo", {"seq": 1})
    with pytest.raises(LexiconError, match="no message of type '#other'"):
        catalog.check_message(stream, "#other", {})


def test_a_reference_to_an_absent_lexicon_is_named(catalog):
    with pytest.raises(LexiconError, match=r"app\.bsky\.actor\.defs#preferences"):
        catalog.check_input("example.lexicon.procedure", {"preferences": []})
