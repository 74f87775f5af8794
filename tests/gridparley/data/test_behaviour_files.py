import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from gridparley.data.behaviour.ev_sessions import SessionsFile, read_sessions
from gridparley.data.behaviour.weather import WeatherFile, read_weather
from protocol.common.errors import InputError
from tests.support.environment import shared_file

BERLIN = "Europe/Berlin"


def at_s(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def sessions(folder, text, **keys):
    (path := folder / "sessions.csv").write_text(text)
    return read_sessions(SessionsFile(path=path, **keys), BERLIN)


def weather(folder, text, **keys):
    (path := folder / "weather.csv").write_text(text)
    return read_weather(WeatherFile(path=path, **keys), BERLIN)


@pytest.mark.parametrize(
    "text",
    [
        "User_ID;Start_plugin;End_plugout;El_kWh;Duration_hours\n"
        "a;15.01.2025 18:30;16.01.2025 07:00;8,5;12,5\n",
        "driver,arrival,departure,energy (Wh)\na,2025-01-15T17:30:00Z,2025-01-16T06:00:00Z,8500\n",
        "CPID,StartDate,StartTime,EndDate,EndTime,Energy\n"
        "a,15/01/2025,18:30:00,16/01/2025,07:00:00,8.5\n",
        "userID,connectionTime,doneChargingTime,disconnectTime,kWhDelivered,kWhRequested\n"
        'a,"Wed, 15 Jan 2025 17:30:00 GMT","Wed, 15 Jan 2025 20:00:00 GMT",'
        '"Thu, 16 Jan 2025 06:00:00 GMT",8.5,20\n',
        "Created,Finished,Charging point,Vehicle,Meter start (kWh),Meter stop (kWh),Energy (kWh)\n"
        "2025-01-15 18:30:00,2025-01-16 07:00:00,garage,a,100,108.5,8.5\n",
    ],
)
def test_one_session_reads_alike_in_the_shapes_of_several_exports(tmp_path, text):
    stay = (at_s("2025-01-15T17:30"), at_s("2025-01-16T06:00"), 8.5)
    assert sessions(tmp_path, text).by_user == {"a": [stay]}


def test_open_empty_and_overlapping_sessions_are_left_out_and_counted(tmp_path):
    table = sessions(
        tmp_path,
        "start,end,kWh\n2025-01-16 18:00,2025-01-16 20:00,3\n2025-01-15 18:00,2025-01-16 07:00,9\n"
        "2025-01-15 19:00,2025-01-15 20:00,2\n2025-01-17 18:00,NA,4\n"
        "2025-01-18 18:00,2025-01-18 19:00,0\n",
    )
    assert [each.energy_kwh for each in table.by_user["everyone"]] == [9, 3]
    assert "2 sessions with no end" in " ".join(table.notes)
    assert "1 session that began before" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (
            "start,end,kWh\n01/02/2025 18:00,01/02/2025 20:00,3\n",
            "date_order",
            {"date_order": "dmy"},
        ),
        (
            "a,b,kWh\n2025-01-15 18:00,2025-01-15 20:00,3\n",
            "start = 'a'",
            {"start": "a", "end": "b"},
        ),
        ("start,end,x\n2025-01-15 18:00,2025-01-15 20:00,3\n", "energy = ", {"energy": "x"}),
        (
            "start,end,energy\n2025-01-15 18:00,2025-01-15 20:00,3000\n",
            "line 2.*Wh",
            {"unit": "Wh"},
        ),
    ],
)
def test_an_unclear_file_names_the_key_that_settles_it(tmp_path, text, message, keys):
    with pytest.raises(InputError, match=rf"sessions\.csv.*{message}") as error:
        sessions(tmp_path, text)
    assert "path =" in str(error.value)
    assert sessions(tmp_path, text, **keys).by_user["everyone"][0].energy_kwh == 3


def test_a_damaged_date_is_refused_with_its_line(tmp_path):
    rows = ["2025-01-15 18:00,2025-01-15 20:00,3"] * 3 + ["2025-01-45 18:00,2025-01-15 20:00,3"]
    with pytest.raises(InputError, match="line 5: '2025-01-45 18:00' under 'start'"):
        sessions(tmp_path, "\n".join(["start,end,kWh", *rows]))


def test_trondheim_has_its_published_sessions():
    file = SessionsFile(path=shared_file("data/behaviour/ev_sessions_trondheim_2018-2020.csv"))
    by_user = read_sessions(file, "Europe/Oslo").by_user
    assert by_user["AdO3-2"][0] == (at_s("2018-12-22T15:15"), at_s("2018-12-23T15:40"), 15.56)
    assert 6700 < sum(map(len, by_user.values())) <= 6878 - 34


def test_a_typical_year_of_pvgis_becomes_one_year():
    file = WeatherFile(path=shared_file("data/behaviour/pvgis_tmy_45N_8E.csv"))
    table = read_weather(file, BERLIN)
    assert table.span_s == (at_s("2001-01-01T00:00"), at_s("2001-12-31T23:00"))
    assert len(table.outdoor_c.at_s) == 8760
    when_s = np.array([at_s("2001-01-01T10:00"), at_s("2001-12-31T22:30")])
    assert table.outdoor_c.at(when_s) == approx([4.27, 2.135])
    assert table.irradiance_w_per_m2.at(when_s) == approx([165, 0])


def test_home_assistant_s_history_holds_each_state_until_the_next(tmp_path):
    rows = [
        ("sensor.living_room_temperature", "21", "10:00"),
        ("sensor.outdoor_temperature", "3.5", "10:00"),
        ("sensor.outdoor_temperature", "unavailable", "11:00"),
        ("sensor.outdoor_temperature", "6", "12:00"),
        ("sensor.roof_solar_radiation", "250", "10:00"),
    ]
    lines = [f"{name},{state},2025-01-15T{clock}:00.000Z" for name, state, clock in rows]
    table = weather(tmp_path, "\n".join(["entity_id,state,last_changed", *lines]))
    when_s = np.array([at_s("2025-01-15T11:59"), at_s("2025-01-15T12:00")])
    assert table.outdoor_c.at(when_s).tolist() == [3.5, 6]
    assert table.irradiance_w_per_m2.at(when_s).tolist() == [250, 250]


@pytest.mark.parametrize(
    "text",
    [
        "Zeit;Temperatur;Globalstrahlung\n15.01.2025 12:00;5,0;100\n15.01.2025 13:00;10,0;300\n",
        "date,time,temp (°F),dew point temp (°F),GHI,DNI\n"
        "2025-01-15,12:00,41,30,100,1\n2025-01-15,13:00,50,30,300,1\n",
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "52.5,13.4,38.0,0,GMT,GMT\n\ntime,temperature_2m (°C),shortwave_radiation (W/m²)\n"
        "2025-01-15T11:00,5,100\n2025-01-15T12:00,10,300\n",
        json.dumps(
            {
                "timezone": "GMT",
                "hourly": {
                    "time": ["2025-01-15T11:00", "2025-01-15T12:00"],
                    "temperature_2m": [5, 10],
                    "shortwave_radiation": [100, 300],
                },
            }
        ),
    ],
)
def test_any_table_gives_degrees_celsius_and_irradiance(tmp_path, text):
    table, half_past_s = weather(tmp_path, text), np.array([at_s("2025-01-15T11:30")])
    assert table.outdoor_c.at(half_past_s) == approx([7.5])
    assert table.irradiance_w_per_m2.at(half_past_s) == approx([200])


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("temp a,temp b", "1,2", "could each be the temperature.*temperature = 'temp a'"),
        ("temperature,wind", "85,2", "line 2.*no weather.*unit = 'F'"),
        ("wind,irradiance", "1,90000", "line 2.*brighter than the sun"),
        ("wind,rain", "1,2", "none of 'wind'"),
    ],
)
def test_weather_that_is_unclear_or_impossible_is_refused(tmp_path, heading, cells, message):
    hours = (datetime(2025, 1, 15) + timedelta(hours=hour) for hour in range(3))
    text = f"time,{heading}\n" + "".join(f"{hour},{cells}\n" for hour in hours)
    with pytest.raises(InputError, match=message):
        weather(tmp_path, text)
