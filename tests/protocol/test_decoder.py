import contextlib
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.messages import MAX_PAYLOAD_BYTES, Plan, Price, RejectedError, decode, encode
from tests.support.talk import announcement, commitment, payload, price

PLAN = {"negotiation": "n7", "round": 1, "load_kw": [1.5, 2]}
SAMPLES = [
    announcement(),
    price(2, numbers={"pull": 0.5}, profiles={"room_up_kw": [1, 2]}, keep_rounds=[1]),
    payload("plan", **PLAN, bound=0.3),
    payload("aggregate", **PLAN, homes=2, answered=1, roster=5, left_out=["a"]),
    commitment(PLAN),
    payload("ack", negotiation="n7", round=1),
    payload("reading", **PLAN, start="2025-01-15T11:00:00Z", slot_minutes=15),
    payload("presence", online=True),
]
numbers = st.floats(-1e15, 1e15)
per_slot = st.lists(numbers, min_size=1, max_size=5)
any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


def is_accepted(data):
    """Any other error fails the test, and so does a message that would not survive a relay."""
    with contextlib.suppress(RejectedError):
        message = decode(data)
        assert decode(encode(message)) == message
        return True
    return False


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "malformed"),
        (b"\xff\xfe{}", "malformed"),
        (b"[" * 100_000, "malformed"),
        (b" " * (MAX_PAYLOAD_BYTES + 1), "oversized"),
        (payload("plan", **PLAN | {"load_kw": [float("nan"), 1]}), "malformed"),
        (payload("plan", **PLAN, own_cost=float("inf")), "malformed"),
        (payload("plan", **PLAN, own_cost=1e16), "malformed"),
        (payload("plan", **PLAN | {"load_kw": ["1", "2"]}), "malformed"),
        (payload("plan", **PLAN | {"round": 0}), "malformed"),
        (payload("plan", **PLAN | {"negotiation": "n7\n"}), "malformed"),
        (payload("gossip"), "malformed"),
        (announcement(mechanism="evil.py:Name"), "malformed"),
        (payload("plan", **PLAN, version=2), "unknown_version"),
        (json.dumps({"type": "plan", **PLAN}).encode(), "unknown_version"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_rejected_with_its_reason(data, reason):
    with pytest.raises(RejectedError, match=reason):
        decode(data)


def test_a_field_from_a_later_release_is_ignored():
    assert decode(payload("plan", **PLAN, colour="red")) == Plan(**PLAN)


@given(per_slot, numbers, st.none() | numbers, st.none() | per_slot)
def test_every_number_comes_back_exactly(values, cost, bound, weights):
    plan = Plan(negotiation="n", round=1, load_kw=values, own_cost=cost, bound=bound)
    asked = Price(negotiation="n", round=1, price_per_kwh=values, probe_weights=weights)
    assert (decode(encode(plan)), decode(encode(asked))) == (plan, asked)


@settings(max_examples=60)
@given(st.sampled_from(SAMPLES), st.data(), any_json)
def test_any_value_in_any_field_is_accepted_or_rejected(sample, data, value):
    assert is_accepted(sample)
    message = json.loads(sample)
    table = data.draw(st.sampled_from([message, message.get("horizon", message)]))
    table[data.draw(st.sampled_from(sorted(table)))] = value
    is_accepted(json.dumps(message).encode())


def test_a_fuzz_of_the_bytes_raises_nothing_else():
    draw, accepted = random.Random(5), 0
    pieces = [b"", b"-", b"9" * 30, b"e999", b"\\u0000", b"\\ud800", b"null", b"[[", b'"', b"/../"]
    for _ in range(20_000):
        data = bytearray(draw.choice(SAMPLES))
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(data))
            data[at : at + draw.randint(0, 3)] = draw.choice([*pieces, draw.randbytes(1), b"1"])
        accepted += is_accepted(bytes(data))
    assert 100 < accepted < 10_000
