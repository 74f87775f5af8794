"""`gridparley verify`: cases worked by hand, and baselines against a known truth."""

import json
from datetime import date
from unittest import mock

import numpy as np
import pytest

from gridparley import build_scenario, load_scenario, run_days
from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads
from gridparley.services.simulation.days import prepare_days
from gridparley.services.utility.records.baselines import BaselineChoice
from gridparley.services.utility.records.measurement import measure
from gridparley.services.utility.records.question import Question
from gridparley.testbed.days import roll
from protocol.common.errors import InputError
from protocol.messages import HomeStatus, Override, Shortfall
from tests.support.environment import shared_file
from tests.support.field_utility import berlin
from tests.support.pilot_record import (
    HOUR,
    archive_at,
    findings_of,
    meter,
    shifted,
    street_kw,
    terms,
)
from tests.support.small_street import invoke
from utility_node.records.archive import SHED, StoredEvent
from utility_node.records.feeder import SlotGrid

MONDAY, NOON = "2026-01-05", berlin("2026-01-14T12:00")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "utility.db"


def write_street(path, load_kw, first_plan_day=14, **keys):
    with archive_at(path, **keys) as archive:
        for number, home_kw in enumerate(load_kw):
            before, after = np.split(home_kw, [24 * first_plan_day])
            meter(archive, f"h{number}", MONDAY, before)
            meter(
                archive, f"h{number}", berlin(MONDAY) + len(before) * HOUR, after, planned_kw=after
            )


def test_load_limit_and_bills_worked_by_hand(path):
    with archive_at(path, import_limit_kw=[5], slope=[0.02]) as archive:
        meter(archive, "a", NOON, [2, 4, 4, -2], planned_kw=[2, 2, 4, -1], price_per_kwh=[0.5] * 4)
        meter(archive, "b", NOON, [1, 3, 2, 4, np.nan, np.nan, 1, 1], 30, via="street")
        archive.keep_prices({NOON: 0.1, NOON + HOUR: 0.2, NOON + 3 * HOUR: 0.3}, 60)
        archive.keep_overload(NOON + HOUR, NOON + 1.5 * HOUR, 2.5)
        archive.keep_event(StoredEvent("s", SHED, NOON, NOON + HOUR / 4, None, None), NOON + HOUR)
        status = HomeStatus(
            home="a",
            at=NOON,
            overrides=[Override(kind="opt_out", since=NOON)],
            shortfalls=[Shortfall(device="car", due=NOON + HOUR, missing_kwh=1.5)],
        )
        archive.keep_status(status, NOON)
    found = findings_of(path)
    # The feeder drew 4, 7, 4 and -1 kW, so the average costs were 0.14, 0.27, unknown and 0.29.
    load, limit, (a, b) = found.load, found.limit, found.bills
    assert (load.metered_kwh, load.peak_kw, load.peak_at) == (14, 7, NOON + HOUR)
    assert (load.planned_kwh, load.metered_under_plan_kwh, load.deviation_ratio) == (7, 8, 3 / 9)
    assert (limit.minutes, limit.energy_kwh, limit.live_minutes, limit.shed_minutes) == (
        60,
        2,
        30,
        15,
    )
    assert (a.bill, b.bill) == pytest.approx((0.28 + 1.08 - 0.58, 0.28 + 0.81 + 0.29))
    assert (a.negotiated_bill, b.negotiated_bill) == pytest.approx((2, b.bill))
    assert (a.import_kwh, a.export_kwh, a.unpriced_kwh, a.overrides, a.shortfall_kwh) == (
        10,
        2,
        4,
        1,
        1.5,
    )
    assert (b.readings, b.missing_readings) == (3, 1)
    assert "may be too low" in found.caveats[0]
    assert "No price is known for 4.0 kWh" in found.caveats[1]
    assert "it needs 4 comparable days, and there are 0" in found.no_shift_because


def test_each_slot_is_held_to_the_limit_of_its_time(path):
    with archive_at(path, import_limit_kw=[9] * 12 + [7] * 12) as archive:
        meter(archive, "a", NOON - HOUR, [8] * 8)
        archive.keep_terms(terms([10]), NOON + HOUR)
        event = StoredEvent("e", "operator", NOON + HOUR, NOON + 7 * HOUR, 2, None)
        archive.keep_event(event, NOON + 2 * HOUR)  # it was announced late
        archive.keep_event(event._replace(import_limit_kw=4), NOON + 3 * HOUR)
        archive.cancel_event("e", NOON + 4.5 * HOUR)
    found = findings_of(path)
    # The limits were 9, 7, 10, 2, 4, then 4 and 10 for half an hour each, and then 10.
    spans = [(f"{each.start:%H}", each.minutes, each.worst_kw) for each in found.limit.spans]
    assert spans == [("12", 60, 1), ("14", 180, 6)]
    assert found.limit.energy_kwh == 1 + 6 + 4 + 1
    assert [event.minutes_over_limit for event in found.events] == [60, 60]


def test_an_event_with_no_whole_metered_slot_is_not_reported_as_kept(path):
    with archive_at(path) as archive:
        meter(archive, "a", NOON, [30, 1, 1])
        brief = StoredEvent("brief", "operator", NOON + HOUR / 4, NOON + HOUR * 3 / 4, 5, None)
        archive.keep_event(brief, NOON)
        archive.keep_event(brief._replace(id="long", start=NOON + HOUR, end=NOON + 9 * HOUR), NOON)
        archive.keep_overload(NOON, NOON + HOUR / 2, 25)
    said = " ".join(invoke("verify", path).output.split())
    assert "import 5 kW no whole slot metered 15 min" in said
    assert "import 5 kW 0 min of 2 h not seen" in said


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_a_day_on_which_the_clocks_change_is_taken_whole(path, day, hours):
    with archive_at(path) as archive:
        meter(archive, "a", berlin(day) - 240 * HOUR, [1] * 300)
    found = findings_of(path, start=day, end=day)
    assert (found.load.metered_kwh, found.shift.whole_day.reduction_kwh) == (hours, 0)


def test_by_default_the_days_before_the_first_plan_are_the_baseline(path):
    load_kw, idle = street_kw(1), path.with_name("idle.db")
    load_kw[3, 100:400] = np.nan
    write_street(idle, load_kw)
    load_kw[:, 14 * 24 :] = shifted(load_kw[:, 14 * 24 :], 0.5)
    write_street(path, load_kw)
    shift, noise = findings_of(path).shift, findings_of(idle).shift
    # The home that was silent missed two evenings, and has no baseline for four weekend days.
    true_kwh = 0.5 * 4 * (12 * 14 - 2 - 4)
    assert shift.readings_left_out == 4 * 24
    assert shift.comparable_days == [date(2026, 1, day) for day in range(5, 19)]
    assert shift.peak.reduction_kwh - noise.peak.reduction_kwh == pytest.approx(true_kwh)
    assert shift.peak.low_kwh > 0
    rise_kwh = noise.other_hours.reduction_kwh - shift.other_hours.reduction_kwh
    assert rise_kwh == pytest.approx(true_kwh - 0.5 * 4)  # it missed three nights
    assert (shift.days_under_control, shift.placebo.days) == (0, 14)
    later = findings_of(path, start="2026-01-26", baseline=["2026-01-19..2026-01-25"])
    assert later.shift.peak.low_kwh < 0 < later.shift.peak.high_kwh
    assert "A plan was in force on 7 of the 7 comparable days" in later.caveats[-1]


def test_a_control_group_sees_through_a_cold_spell(path):
    load_kw = street_kw(2)
    load_kw[:, 14 * 24 :] += 1
    load_kw[4:, 14 * 24 :] = shifted(load_kw[4:, 14 * 24 :], 0.5)
    write_street(path, load_kw)
    shift = findings_of(path, control=["h0,h1", "h2", "h3"]).shift
    assert shift.method == "difference_in_differences"
    assert shift.peak.reduction_kwh == pytest.approx(0.5 * 8 * 14 * 4, rel=0.15)
    assert findings_of(path).shift.peak.high_kwh < 0, "comparable days cannot, and the docs say so"


def test_an_event_is_measured_against_the_days_without_one(path):
    load_kw, start = street_kw(3), berlin("2026-01-27T18:00")
    load_kw[:, 22 * 24 + 18 :][:, :2] -= 1
    write_street(path, load_kw)
    with archive_at(path) as archive:
        archive.keep_event(StoredEvent("e", "openadr", start, start + 2 * HOUR, 30, None), start)
    (event,) = findings_of(path).events
    assert 0 < event.reduction.low_kwh < 24 < event.reduction.high_kwh


@pytest.mark.parametrize(
    ("comparable", "span_days", "control"),
    [(14, 1, 0), (14, 14, 0), (7, 7, 0), (0, 7, 5), (14, 7, 5)],
)
def test_the_interval_holds_the_truth_nine_times_in_ten(comparable, span_days, control):
    grid = SlotGrid(int(berlin(MONDAY).timestamp()), 60, 28 * 24, "Europe/Berlin")
    day_of, minute_of = grid.calendar
    days = np.unique(day_of)
    window = np.isin(day_of, days[14 : 14 + span_days]) & (minute_of >= 1020) & (minute_of < 1260)
    effects = [
        BaselineChoice(
            day_of,
            minute_of,
            1,
            street_kw(seed),
            days[14 - comparable : 14],
            np.arange(12) < control,
        ).effect(window)
        for seed in range(200)
    ]
    covered = np.mean([abs(effect.reduction_kwh) <= effect.margin_kwh for effect in effects])
    assert 0.82 <= covered <= 0.97


def test_a_live_run_is_reported_as_its_simulated_meters_had_it():
    car = {"kind": "ev", "energy_kwh": 12, "max_kw": 3.7, "from": "18:00", "by": "07:00"}
    tables = {
        "horizon": {
            "start": "2026-01-14T12:00:00",
            "timezone": "Europe/Berlin",
            "slot_minutes": 60,
        },
        "supply": {"price_per_kwh": [0.3] * 12 + [0.1] * 12, "slope": 0.01, "import_limit_kw": 6},
        "home": [{"id": name, "base_load_kw": 0.5, "device": [car]} for name in "ab"],
    }
    run, found = prepare_days(build_scenario(tables), 2, control="live"), []

    def report(day):
        database = run.leaders.services[-1].store.database
        with database.reading():
            question = Question.of(database, "2026-01-14T12:00", "2026-01-15T12:00")
            found.append(measure(database, question))

    first, _ = run.run(on_day=report).days
    assert found[-1].metered_kw == pytest.approx(first.realised.load_kw, abs=0.01)
    for bill in found[-1].findings.bills:
        assert bill.bill == pytest.approx(first.bills[bill.home].bill, abs=0.01)


def test_the_shift_is_near_the_simulators_true_one(path):
    scenario = load_scenario(shared_file("scenarios/london.toml"))
    with mock.patch.object(roll, "metered_day", wraps=roll.metered_day) as days:
        run_days(scenario, 10, broker="memory", workers=1, gap=0.02)
    controlled_kw, free_kw = (
        np.hstack([[home.load_kw for home in call.args[n].values()] for call in days.mock_calls])
        for n in (2, 3)
    )
    # The run starts at noon, and control begins at the sixth midnight.
    hour = 12 + np.arange(free_kw.shape[1]) / 4
    load_kw = np.where(hour >= 6 * 24, controlled_kw, free_kw)
    true_kwh = (free_kw - load_kw)[:, (hour % 24 >= 17) & (hour % 24 < 21)].sum() / 4
    with archive_at(path, "2025-01-01", slot_minutes=15) as archive:
        for number, home_kw in enumerate(load_kw):
            meter(archive, f"h{number}", scenario.horizon.start, home_kw, 15)
    peak = findings_of(path, start="2025-01-21").shift.peak
    assert peak.low_kwh > 0
    assert peak.reduction_kwh == pytest.approx(true_kwh, rel=0.25)


def test_placebo_days_of_real_homes_show_no_effect():
    path = shared_file("data/loads/lcl_wide_2013-03-18_28d_gaps.csv")
    table = read_loads(path, ReadOptions(timezone="UTC", unit="kWh"))
    day_of, minute_of = SlotGrid(int(table.start.timestamp()), 30, 28 * 48, "UTC").calendar
    nobody = np.zeros(len(table.values), dtype=bool)
    baseline = BaselineChoice(day_of, minute_of, 0.5, table.values, np.unique(day_of), nobody)
    effects = baseline.placebos((minute_of >= 1020) & (minute_of < 1260))
    assert len(effects) == 28
    assert sum(abs(effect.reduction_kwh) <= effect.margin_kwh for effect in effects) >= 22


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ({"start": "14.1.2026"}, "--from: '14.1.2026' is no day or time"),
        ({"start": "2026-01-20", "end": "2026-01-10"}, "--to is not after --from"),
        ({"start": "2027-01-01"}, "its readings run from 2026-01-05 00:00 CET to 2026-02-02"),
        ({"start": "2026-01-20T10:10", "end": "2026-01-20T10:20"}, "no whole slot"),
        ({"peak_hours": "evening"}, "write 17:00-21:00"),
        (
            {"start": "2026-01-19", "baseline": ["2026-01-10..2026-01-19"]},
            "2026-01-19 lies in the span",
        ),
        ({"baseline": ["2025-06-01..2025-06-30"]}, "0 of those days have enough readings"),
        ({"control": ["h0,h1,hh2"]}, "did you mean 'h2'"),
        ({"control": ["h0"]}, "give at least 3, and not all"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(path, flags, said):
    write_street(path, street_kw(0, homes=4))
    with pytest.raises(InputError, match=said):
        findings_of(path, **flags)


def test_the_command_prints_the_report_and_writes_its_page(path):
    write_street(path, street_kw(0, homes=4), import_limit_kw=[8])
    done = invoke("verify", path.parent, "--peak-hours", "22-6", "--out", path.parent)
    assert done.exit_code == 0
    assert "In the hours 22:00-06:00 the homes drew" in done.output
    assert "The metered load lay outside the limits for" in done.output
    assert (
        "Each home's bill".replace("'", r"\u0027")
        in (path.parent / "verification.html").read_text()
    )
    printed = json.loads(invoke("verify", path, "--json").output)
    assert (printed["version"], len(printed["bills"])) == (1, 4)
