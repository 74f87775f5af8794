from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from gridparley.data.behaviour.ev_sessions import SessionsFile, read_sessions
from gridparley.scenario.behaviour.sessions import DrawnSessions
from gridparley.scenario.behaviour.weather import Weather
from gridparley.scenario.resolve import build_scenario
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from tests.support.environment import shared_file

BERLIN = ZoneInfo("Europe/Berlin")
DAY = Horizon(
    start=datetime(2025, 1, 15, 12, tzinfo=BERLIN), slot_minutes=60, slots=24, timezone=BERLIN.key
)


def scenario(folder, start="2025-01-15T12:00", events=(), **population):
    tables = {
        "horizon": {"start": start, "timezone": BERLIN.key, "slot_minutes": 60},
        "supply": {"price_per_kwh": 0.2, "import_limit_kw": 10},
        "population": {"count": 1, **population},
        "event": list(events),
    }
    return build_scenario(tables, folder=folder)


def stays(made, days):
    start = made.horizon.start
    return [
        (*(f"{datetime.fromtimestamp(at_s, BERLIN):%a %d %H:%M}" for at_s in each[:2]), each[2])
        for each in made.sessions(0, start, start + timedelta(days=days))
    ]


def test_sessions_keep_their_dates_and_an_open_one_has_had_its_share(tmp_path):
    (tmp_path / "s.csv").write_text(
        "start,end,kWh\n2025-01-15 10:00,2025-01-15 14:00,8\n2025-01-16 18:00,2025-01-17 07:00,9\n"
    )
    made = scenario(tmp_path, ev=1, ev_sessions_file="s.csv")
    assert stays(made, 30) == [
        ("Wed 15 12:00", "Wed 15 14:00", 4),
        ("Thu 16 18:00", "Fri 17 07:00", 9),
    ]


def test_another_year_s_sessions_keep_their_weekday_and_clock_time(tmp_path):
    (tmp_path / "s.csv").write_text("start,end,kWh\n2019-07-06 18:00,2019-07-07 07:00,9\n")
    made = scenario(tmp_path, "2025-03-20T12:00", ev=1, ev_sessions_file="s.csv")
    assert stays(made, 14) == [
        ("Sat 22 18:00", "Sun 23 07:00", 9),
        ("Sat 29 18:00", "Sun 30 07:00", 9),  # the clocks change in this night
    ]
    assert "moved by whole weeks" in " ".join(made.notes)


def figures(sessions):
    start_s, end_s, energy_kwh = np.array(sessions).T
    arrives = [datetime.fromtimestamp(at_s, BERLIN) for at_s in start_s]
    columns = [at.hour + at.minute / 60 for at in arrives], (end_s - start_s) / 3600, energy_kwh
    return np.percentile(columns, [25, 50, 75], axis=1).T


def test_drawn_sessions_have_the_quartiles_of_real_ones():
    file = SessionsFile(path=shared_file("data/behaviour/ev_sessions_trondheim_2018-2020.csv"))
    real = figures([x for own in read_sessions(file, BERLIN.key).by_user.values() for x in own])
    start_s, drawn = DAY.start.timestamp(), DrawnSessions(DAY, 1)
    ours = figures([x for car in range(80) for x in drawn.between(car, start_s, start_s + 4e6)])
    assert ours[0] == approx(real[0], abs=1)  # the hour of arrival
    assert ours[1:] == approx(real[1:], rel=0.25)  # hours and kWh


def test_drawn_sessions_never_overlap_and_do_not_depend_on_the_span_asked_for():
    drawn, start_s = DrawnSessions(DAY, 3), DAY.start.timestamp()
    for car in range(5):
        whole = drawn.between(car, start_s, start_s + 10 * 86400)
        by_day = [
            drawn.between(car, start_s + n * 86400, start_s + (n + 1) * 86400) for n in range(10)
        ]
        assert whole == sorted({each for day in by_day for each in day})
        assert (np.diff(np.array(whole)[:, :2].ravel()) >= 0).all()


def test_the_weather_of_a_file_reaches_the_panels_and_the_heat_pump(tmp_path):
    hours = (datetime(2019, 1, 14) + timedelta(hours=hour) for hour in range(96))
    rows = "".join(f"{at},{at.day},{500 * (at.hour in (12, 13))}\n" for at in hours)
    (tmp_path / "w.csv").write_text(f"time,temperature,irradiance\n{rows}")
    made = scenario(tmp_path, pv=1, heat_pump=1, weather_file="w.csv")
    panels, heat_pump = made.homes[0].devices
    assert heat_pump.outdoor_c[[0, 20]].tolist() == [15, 16]
    assert panels.available_kw[:3] / panels.available_kw[0] == approx([1, 0.5, 0], abs=1e-3)
    assert any("repeat" in note for note in made.lasting(made.horizon.end + timedelta(9)).notes)


def test_forecasts_err_as_documented_and_less_when_they_are_fresh():
    weather, errors = Weather(DAY, 1), {0: [], 24: []}
    for day in range(300):
        noon = DAY.model_copy(update={"start": DAY.start + timedelta(days=day), "slots": 1})
        for hours, found in errors.items():
            at = noon.start - timedelta(hours=hours)
            sun = weather.solar_kw_per_kwp(noon, at) / weather.solar_kw_per_kwp(noon)
            found.append(((weather.outdoor_c(noon, at) - weather.outdoor_c(noon))[0], sun[0]))
    assert np.std(errors[24], axis=0) == approx([1.5, 0.35], rel=0.2)
    assert np.std(errors[0], axis=0) == approx([0.75, 0.175], rel=0.2)
    assert np.mean(errors[24], axis=0) == approx([0, 1], abs=0.2)


def test_a_plan_knows_an_event_only_if_it_was_announced_and_the_meters_know_all(tmp_path):
    known = {"from": "2025-01-15T13:30", "until": "2025-01-15T15:00", "import_limit_kw": 4}
    late = {"from": "2025-01-15T17:00", "until": "2025-01-15T18:00", "import_limit_kw": 2}
    made = scenario(tmp_path, events=[known, late | {"announced": "2025-01-15T16:00"}])
    assert made.supply.limits.highest_kw[:7].tolist() == [10, 4, 4, 10, 10, 10, 10]
    assert made.real_limits().highest_kw[:7].tolist() == [10, 4, 4, 10, 10, 2, 10]
    assert "--control live" in made.notes[-1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "it limits nothing"),
        ({"import_limit_kw": 1, "until": "2025-01-15T12:00"}, r"event\]\] 1: until is not after"),
        ({"import_limit_kw": 1, "announced": "2025-01-16T00:00"}, "only when it is over"),
    ],
)
def test_an_event_that_could_do_nothing_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        scenario(
            tmp_path, events=[{"from": "2025-01-15T13:00", "until": "2025-01-15T15:00"} | keys]
        )
