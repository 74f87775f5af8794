import logging
from contextlib import closing
from dataclasses import replace
from datetime import time, timedelta

import pytest

from protocol.common.database import IN_MEMORY
from tests.support.field_utility import berlin
from tests.support.pilot_record import meter, terms
from utility_node.operations.timetable import Timetable
from utility_node.operations.verification import PlanDeviation, Verification
from utility_node.store import UtilityStore

START = berlin("2026-01-14")
HALF_HOUR = timedelta(minutes=30)
LATER = START + 4 * HALF_HOUR


@pytest.fixture
def store():
    with closing(UtilityStore(IN_MEMORY)) as store:
        limits = terms([5], slot_minutes=30).model_copy(update={"export_limit_kw": [2]})
        store.archive.keep_terms(limits, START)
        yield store


@pytest.fixture
def metering(store):
    return Verification(store, Timetable("Europe/Berlin", time(14), slot_minutes=30))


def test_a_case_worked_by_hand_with_a_repeat_a_gap_and_a_backfill(store, metering):
    meter(store.archive, "b", START + 2 * HALF_HOUR, [-6], 30, via="street", planned_kw=[-1])
    for _ in range(2):
        meter(store.archive, "a", START, [1, 4, 3], 30, planned_kw=[1, 2, 3])
    before = metering.last_day(LATER).summary()
    meter(store.archive, "b", START, [1], 30, via="street", planned_kw=[2])
    # Metered 2, 4, -3 against 3, 2, 2, as b is silent in the second slot.
    right = PlanDeviation(3, 3.5, 1.5, 8 / 7, 2, 2, -3, 1, 0, 30, 1)
    assert metering.last_day(LATER).summary() == right
    assert before == replace(right, planned_kwh=2.5, metered_kwh=1, deviation_ratio=7 / 5)


def test_readings_with_no_plan_and_of_other_lengths_count_towards_the_limit(store, metering):
    meter(store.archive, "a", START + HALF_HOUR, [1, 2, 6], 10)
    meter(store.archive, "b", START, [4], 60)
    day = metering.last_day(LATER).summary()
    assert (day.metered_kwh, day.unplanned_kwh) == pytest.approx((5.5, 5.5))
    assert (day.overload_kw, day.deviation_ratio) == pytest.approx((2, 0))


def test_an_overload_is_logged_once_and_remembered_for_a_day(store, metering, caplog):
    meter(store.archive, "a", START, [8], 30, planned_kw=[4])
    with caplog.at_level(logging.WARNING):
        for minutes in (59, 60, 61):
            metering.review(START + timedelta(minutes=minutes))
    assert caplog.messages == [
        "metered at 2026-01-14 00:00 CET: 8.00 kW against a plan of 4.00 kW (+4.00) from "
        "1 home(s), 3.00 kW outside the limit"
    ]
    evening = metering.last_day(START + timedelta(hours=20)).summary()
    assert (evening.overload_kw, evening.overload_minutes, evening.worst_overload_kw) == (0, 30, 3)
    assert metering.last_day(START + timedelta(hours=25)).summary() == PlanDeviation()
