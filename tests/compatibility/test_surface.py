"""Nothing that the release offered is lost. Additions are welcome, and need no new recording.

If a test here fails, bring the name back, if only as an alias. Do not edit `released/`.
"""

import pytest

from tests.compatibility import surface
from tests.compatibility.losses import (
    lost_keys,
    lost_names,
    lost_parameters,
    lost_values,
    recorded,
)


def test_no_python_name_member_or_parameter_is_lost():
    old = recorded("python")
    assert lost_names(old, surface.describe_again(old)) == []


def test_a_users_subclass_need_define_nothing_more():
    old, new = recorded("abstract"), surface.abstract_methods()
    added = {name: set(methods) - set(old.get(name, [])) for name, methods in new.items()}
    released = recorded("python")
    assert {
        name: more for name, more in added.items() if more and f"gridparley.{name}" in released
    } == {}


@pytest.mark.parametrize("part", surface.KEYED)
def test_no_key_is_lost_and_none_is_newly_required(part):
    assert lost_keys(recorded(part), surface.KEYED[part]()) == []


def test_released_nodes_can_read_todays_messages():
    """They refuse a message that lacks a required field, or that has a word they do not know."""
    old, new = recorded("messages"), surface.messages()
    required = [key for key, was in old.items() if was == surface.REQUIRED]
    assert [key for key in required if new.get(key) != surface.REQUIRED] == []
    words = {key.rpartition(" ")[2] for key in new if key.startswith("commitment.status = ")}
    assert words == {"converged", "round_limit", "limit_infeasible", "no_quorum"}


@pytest.mark.parametrize(
    ("new", "loss"),
    [
        ("(a, b=1, d=0, *, c=..., e=None)", None),
        ("(a=0, b=1, c=2)", None),
        ("(a, b=1)", "c is gone"),
        ("(a, d=0, b=1, *, c=...)", "b has moved"),
        ("(a, *, b=1, c=...)", "b became keyword-only"),
        ("(a, b, *, c=...)", "b became required"),
        ("(a, b=2, *, c=...)", "the default of b was 1, and is 2"),
        ("(a, b=1, *, c=..., d)", "d is new and required"),
    ],
)
def test_the_comparison_tells_a_broken_signature_from_a_wider_one(new, loss):
    assert lost_parameters("(a, b=1, *, c=...)", new) == ([loss] if loss else [])


def test_the_comparison_tells_a_broken_table_from_a_wider_one():
    old = {"t": "optional", "t.a": "required", "t.b": "optional", "t.c": "default 1"}
    assert lost_keys(old, old | {"t.a": "default 0", "t.u": "optional", "t.u.x": "required"}) == []
    assert lost_keys(
        old, {"t": "optional", "t.b": "required", "t.c": "default 2", "t.d": "required"}
    ) == [
        "t.a is gone",
        "t.b was optional, and is required",
        "t.c was default 1, and is default 2",
        "t.d is new and required",
    ]
    assert lost_values({"a": [{"b": 1, "c": 2}]}, {"a": [{"b": 3, "d": 4}], "e": 5}) == [
        ".a[0].c is gone",
        ".a[0].b was 1, and is 3",
    ]
