import asyncio

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hold.base.json_stream import json_chunks

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=10,
)


async def one_by_one(items):
    for item in items:
        yield item


def streamed(value):
    if isinstance(value, dict):
        return {key: streamed(item) for key, item in value.items()}
    return one_by_one(value) if isinstance(value, list) else value


@pytest.mark.parametrize("indent", [False, True])
@settings(max_examples=50, deadline=None)
@given(value=VALUES)
def test_the_bytes_are_those_of_the_whole_value(value, indent):
    async def write():
        return b"".join([chunk async for chunk in json_chunks(streamed(value), indent=indent)])

    assert asyncio.run(write()) == orjson.dumps(value, option=orjson.OPT_INDENT_2 if indent else 0)
