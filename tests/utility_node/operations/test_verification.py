from datetime import UTC, datetime, timedelta

import pytest

from protocol.horizon import Horizon
from protocol.messages import Announcement, Plan, Reading
from utility_node.market.limits import Limits
from utility_node.operations.verification import PlanDeviation, Verification

START = datetime(2026, 1, 14, tzinfo=UTC)
HALF_HOUR = timedelta(minutes=30)
LATER = START + 4 * HALF_HOUR


def expect(metering, negotiation, **loads_kw):
    horizon = Horizon(start=START, slot_minutes=30, slots=3)
    announcement = Announcement(negotiation=negotiation, sequence=1, horizon=horizon, mechanism="m")
    plans = {name: Plan(negotiation="n", round=1, load_kw=kw) for name, kw in loads_kw.items()}
    metering.expect(announcement, Limits.of(3, 5, 2), plans)


@pytest.fixture
def metering():
    metering = Verification(30)
    expect(metering, "n1", a=[1, 2, 3], b=[2, 2, -1])
    return metering


def reading(load_kw, start=START, minutes=30, negotiation="n1"):
    return Reading(
        negotiation=negotiation, round=1, start=start, slot_minutes=minutes, load_kw=load_kw
    )


def test_a_case_worked_by_hand_with_a_repeat_a_gap_and_a_backfill(metering):
    metering.add("b", reading([-6], START + 2 * HALF_HOUR), LATER)
    metering.add("a", reading([1, 4, 3]), LATER)
    metering.add("a", reading([9, 9, 9]), LATER)
    metering.add("b", reading([1]), LATER)
    # Metered 2, 4, -3 against 3, 2, 2, as b is silent in the second slot.
    assert metering.comparison(LATER) == PlanDeviation(
        slots=3,
        planned_kwh=3.5,
        metered_kwh=1.5,
        deviation_ratio=8 / 7,
        homes=2,
        planned_kw=2,
        metered_kw=-3,
        overload_kw=1,
    )


def test_a_reading_counts_against_the_plan_that_it_names(metering):
    expect(metering, "n2", a=[5, 5, 5])
    metering.add("a", reading([1]), LATER)
    metering.add("a", reading([5], START + HALF_HOUR, negotiation="n2"), LATER)
    assert (metering.comparison(LATER).slots, metering.comparison(LATER).deviation_ratio) == (2, 0)


def test_other_slot_lengths_count_where_they_cover_a_slot_whole(metering):
    metering.add("a", reading([9, 1, 2, 6, 9], START + timedelta(minutes=20), 10), LATER)
    assert (metering.comparison(LATER).slots, metering.comparison(LATER).metered_kw) == (1, 3)
    metering.add("b", reading([4], minutes=60), LATER)
    assert metering.comparison(LATER).metered_kwh == pytest.approx(5.5)


def test_what_fits_no_plan_is_counted_and_changes_nothing(metering):
    metering.add("stranger", reading([1]), LATER)
    metering.add("a", reading([1], negotiation="n0"), LATER)
    metering.add("a", reading([1], START - HALF_HOUR), LATER)
    metering.add("a", reading([1], START + 2 * HALF_HOUR), START)
    metering.add("a", reading([1]), START + timedelta(days=3))
    assert (metering.unmatched, metering.comparison(LATER)) == (5, PlanDeviation())


def test_an_old_overload_is_not_reported_for_ever(metering):
    metering.add("a", reading([8]), LATER)
    assert metering.comparison(LATER).overload_kw == 3
    evening = metering.comparison(START + timedelta(hours=20))
    assert (evening.overload_kw, evening.metered_kwh) == (0, 4)
    metering.review(START + timedelta(days=3), "UTC")
    assert metering.comparison(LATER) == PlanDeviation()
