"""OpenADR 3 events, NEM12 and Green Button XML, in cases that can be checked by hand."""

import json
from datetime import UTC, datetime

import pytest
from numpy import nan
from numpy.testing import assert_allclose

from gridparley.data.openadr import price_event
from protocol.common.errors import InputError
from protocol.horizon import Horizon

NOON = "2025-01-15T12:00:00Z"


def interval(*values, number=0, kind="PRICE", **period):
    own = {"intervalPeriod": period} if period else {}
    return {"id": number, "payloads": [{"type": kind, "values": values}], **own}


def event(*intervals, **changes):
    descriptor = {"payloadType": "PRICE", "units": "KWH", "currency": "USD"}
    return {
        "programID": "1",
        "payloadDescriptors": [descriptor],
        "intervalPeriod": {"start": NOON, "duration": "PT1H"},
        "intervals": intervals,
    } | changes


def test_an_intervals_id_is_not_its_position(read):
    data = read(json.dumps(event(interval(0.1, number=7), interval(0.2, number=3))))
    assert (data.format, str(data.unit)) == ("openadr3-json", "USD/kWh")
    assert data.start == datetime(2025, 1, 15, 12, tzinfo=UTC)
    assert_allclose(data.grid.values, [[0.1, 0.2]])


def test_an_intervals_own_period_overrides_the_events(read):
    late = interval(0.3, start="2025-01-15T15:00:00+01:00", duration="PT2H")
    data = read(json.dumps(event(interval(0.1), late, interval(0.4))))
    assert_allclose(data.grid.values, [[0.1, nan, 0.3, 0.3, 0.4]])


def test_several_values_split_an_interval_equally(read):
    data = read(json.dumps(event(interval(0.1, 0.2, 0.3, 0.4), interval(0.5, 0.6))))
    assert data.grid.step_seconds == 900
    assert_allclose(data.grid.values, [[0.1, 0.2, 0.3, 0.4, 0.5, 0.5, 0.6, 0.6]])


def test_a_list_of_events_is_one_series_and_other_payloads_are_left(read):
    later = {"start": "2025-01-15T13:00:00Z", "duration": "PT60M"}
    events = [
        event(interval(0.2), intervalPeriod=later),
        event(interval(350, kind="GHG")),
        event(interval(0.1)),
    ]
    assert_allclose(read(json.dumps(events)).grid.values, [[0.1, 0.2]])


def test_a_notification_is_read_and_export_prices_can_be_chosen(read):
    both = event(interval(0.3), interval(0.1, kind="EXPORT_PRICE", start=NOON))
    text = json.dumps({"objectType": "EVENT", "operation": "CREATE", "object": both})
    assert_allclose(read(text, unit="USD/kWh").grid.values, [[0.3]])
    assert_allclose(read(text, unit="USD/kWh", series="EXPORT_PRICE").grid.values, [[0.1]])


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (event(interval("0.1")), "values of interval 1 must be a list of numbers"),
        (event(interval(0.1), intervalPeriod=None), "interval 1 has no intervalPeriod"),
        (event(interval(0.1, duration="P1M")), "'P1M' is no duration"),
        (event(interval(0.1, start="2025-01-15 12:00")), "is no time such as"),
        (event(interval(0.1), payloadDescriptors=None), "give --unit"),
        (event(interval(1, kind="SIMPLE")), "holds no electricity readings or prices"),
    ],
)
def test_a_broken_event_is_named(read, broken, message):
    with pytest.raises(InputError, match=message):
        read(json.dumps(broken))


def test_a_written_event_has_the_standards_fields_and_reads_back(read):
    start = datetime(2025, 10, 26, tzinfo=UTC)  # Berlin's clocks go back an hour later
    horizon = Horizon(start=start, slot_minutes=30, slots=4, timezone="Europe/Berlin")
    written = price_event(horizon.local_starts(), 30, [0.1, -0.2, 0.3, 0.4], "EUR", program_id="p")
    assert written["programID"] == "p"
    assert written["intervalPeriod"] == {"start": "2025-10-26T00:00:00Z", "duration": "PT30M"}
    assert written["intervals"][3] == {"id": 3, "payloads": [{"type": "PRICE", "values": [0.4]}]}
    data = read(json.dumps(written))
    assert (data.start, data.unit.currency) == (start, "EUR")
    assert_allclose(data.grid.values, [[0.1, -0.2, 0.3, 0.4]])


def channel(meter, suffix, unit, value, quality="A"):
    return f"200,{meter},E1E2,1,{suffix},N1,9,{unit},30,\n300,20250115,{f'{value},' * 48}{quality}"


def test_nem12_meters_are_homes_and_channels_are_series(read):
    lines = [
        "100,NEM12,202501160000,A,B",
        channel("M1", "E1", "KWH", 0.5),
        channel("M1", "Q1", "KVARH", 9),
        channel("M2", "E1", "WH", 250, "V"),
        "400,1,2,N,,\n400,3,48,A,,\n900",
    ]
    data = read(*lines)
    assert (data.home_ids, data.start) == (("M1", "M2"), datetime(2025, 1, 14, 14, tzinfo=UTC))
    assert_allclose(data.grid.values[:, :3], [[1, 1, 1], [nan, nan, 0.5]])


def test_a_short_nem12_day_is_named(read):
    with pytest.raises(InputError, match="line 4: this 300 record must have 48 numbers"):
        read("100,NEM12", channel("M1", "E1", "KWH", 0.5), "300,20250116,1,2,A")


def feed_part(flow, power_of_ten, seconds, *values):
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>{seconds}</duration>"
        f"<start>{1736899200 + place * seconds}</start></timePeriod>"
        f"<value>{value}</value></IntervalReading>"
        for place, value in enumerate(values)
    )
    return (
        f"<entry><ReadingType><flowDirection>{flow}</flowDirection><uom>72</uom>"
        f"<powerOfTenMultiplier>{power_of_ten}</powerOfTenMultiplier></ReadingType></entry>"
        f"<entry><IntervalBlock>{readings}</IntervalBlock></entry>"
    )


def test_green_button_keeps_flows_apart_and_leaves_daily_totals(read):
    parts = feed_part(1, -3, 900, 250000, 500000), feed_part(19, 0, 900, 50, 0)
    lines = ["<feed>", *parts, feed_part(1, 0, 86400, 750), "</feed>"]
    assert_allclose(read(*lines).grid.values, [[1, 2]])
    assert_allclose(read(*lines, series="received").grid.values, [[0.2, 0]])


def test_xml_entities_are_never_expanded(read):
    with pytest.raises(InputError, match="DOCTYPE"):
        read('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
