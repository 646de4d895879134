from io import BytesIO

import libipld
import pytest

from hold.protocol.repo.car import MAX_BLOCK_BYTES, car_block, car_header, read_car, write_car
from hold.protocol.repo.cbor import encode_plain
from hold.protocol.repo.cid import cid_of
from hold.protocol.repo.errors import RepoError
from tests.support.needs import vectors

BLOCKS = [(cid_of(block), block) for block in (encode_plain("x" * n) for n in (0, 89, 90, 16344, 16345))]
ROOT = BLOCKS[0][0]
CAR = write_car(ROOT, BLOCKS)


class Trickle(BytesIO):
    def read(self, size):
        return super().read(min(size, 7))


def test_round_trip_through_short_reads():
    root, blocks = read_car(Trickle(CAR))
    assert (root, list(blocks)) == (ROOT, BLOCKS)
    assert car_header(ROOT) + b"".join(car_block(*pair) for pair in BLOCKS) == CAR


def test_libipld_reads_our_header_and_blocks():
    block = encode_plain({"a": "x" * 20000})
    header, blocks = libipld.decode_car(write_car(ROOT, [(cid_of(block), block)]))
    assert header == {"version": 1, "roots": [ROOT]}
    assert blocks == {cid_of(block): {"a": "x" * 20000}}


def test_public_files_are_written_back_byte_for_byte():
    files = list(vectors("mst-trees/cars/exhaustive").glob("*.car"))
    assert files
    for file in files:
        assert write_car(*read_car(BytesIO(file.read_bytes()))) == file.read_bytes()


def test_blocks_are_read_on_demand():
    stream = BytesIO(CAR)
    next(read_car(stream)[1])
    assert stream.tell() == len(write_car(ROOT, BLOCKS[:1]))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\x01\xff", "not a CAR file"),
        (b"\x0a" + encode_plain({"version": 2}), "version 1"),
        (b"\x0a" + encode_plain({"version": 1}), "no root"),
        (CAR[:-1], "cut short inside a block"),
        (CAR + b"\x80", "cut short inside a block's length"),
        (CAR + b"\x80" * 20, "does not end"),
        (CAR + b"\x00", "no SHA-256 CID"),
        (CAR[:-1] + b"y", "does not hash"),
        (CAR + car_block(ROOT, bytes(MAX_BLOCK_BYTES + 1))[:10], "the limit is"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(data, cause):
    with pytest.raises(RepoError, match=cause):
        list(read_car(BytesIO(data))[1])
