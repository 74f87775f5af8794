"""Which of ENTSO-E's auctions is the price, and what OpenADR events say holds when."""

import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_prices
from gridparley.data.unpublished import NotPublishedError
from protocol.common.errors import InputError
from tests.support.environment import shared_file

START = datetime(2026, 1, 14, tzinfo=UTC)


def auction(price, contract="A01", sequence=None, resolution="PT15M", day="2026-01-14"):
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
        + (f"<{tag}>{sequence}</{tag}>" if sequence else "")
        + "<currency_Unit.name>EUR</currency_Unit.name><curveType>A03</curveType>"
        "<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>"
        f"<start>{day}T00:00Z</start><end>{day}T02:00Z</end></timeInterval>"
        f"<resolution>{resolution}</resolution><Point><position>1</position>"
        f"<price.amount>{price}</price.amount></Point></Period></TimeSeries>"
    )


def document(*auctions):
    return f"<Publication_MarketDocument>{''.join(auctions)}</Publication_MarketDocument>"


def event(prices, hour=0, length="PT1H", **fields):
    return {
        "programID": "1",
        "payloadDescriptors": [{"payloadType": "PRICE", "units": "KWH", "currency": "EUR"}],
        "intervalPeriod": {
            "start": (START + timedelta(hours=hour)).isoformat(),
            "duration": length,
        },
        "intervals": [{"id": 0, "payloads": [{"type": "PRICE", "values": [p]}]} for p in prices],
    } | fields


@pytest.fixture
def prices(tmp_path):
    def read(content, **options):
        path = tmp_path / "prices"
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return read_prices(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    ("series", "right"),
    [(None, 0.09), ("DE-LU", 0.09), ("Sequence 1", 0.09), ("sequence 2", 0.19), ("2", None)],
)
def test_the_coupled_auction_is_the_price_unless_another_is_named(prices, series, right):
    text = document(auction(190, sequence=2), auction(90, sequence=1), auction(70, "A07", 2))
    if right is None:
        with pytest.raises(InputError, match="does not name one series"):
            prices(text, series=series)
    else:
        assert_allclose(prices(text, series=series).values, right)


@pytest.mark.parametrize(
    ("only", "asked"),
    [(auction(1, sequence=2), None), (auction(1, "A07", 1), "ES"), (auction(1), "sequence 2")],
)
def test_one_auction_never_stands_in_for_another(prices, only, asked):
    with pytest.raises(NotPublishedError, match="not published yet") as refusal:
        prices(document(only), series=asked)
    advised = str(refusal.value).split('series = "')[1].split('"')[0]
    assert_allclose(prices(document(only), series=advised).values, 0.001)


@pytest.mark.parametrize(("day", "right"), [("2024-05-01", 0.06), ("2026-01-14", 0.015)])
def test_of_two_resolutions_that_of_the_coupled_market_counts(prices, day, right):
    text = document(auction(15, day=day), auction(60, resolution="PT60M", day=day))
    assert_allclose(prices(text).values, right)


def test_an_acknowledgement_that_is_not_about_missing_data_is_a_fault(prices):
    reason = "<Reason><code>999</code><text>Mandatory parameter missing</text></Reason>"
    with pytest.raises(InputError, match="Mandatory parameter missing") as refusal:
        prices(f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>")
    assert not isinstance(refusal.value, NotPublishedError)


@pytest.mark.parametrize("seed", range(25))
def test_overlapping_events_agree_with_a_count_hour_by_hour(prices, seed):
    draw, events, right = random.Random(seed), [], np.full(60, np.nan)
    for priority in [None, *sorted(draw.sample(range(9), 3), reverse=True)]:
        values = [draw.randint(1, 99) / 100 for _ in range(draw.randint(1, 5))]
        first, each, lasts = draw.randint(0, 20), draw.randint(1, 3), draw.choice([0, 2, 7, 30])
        duration = {"duration": f"PT{lasts}H"} if lasts else {}
        events.append(event(values, first, f"PT{each}H", priority=priority, **duration))
        for hour in range(lasts or each * len(values)):
            right[first + hour] = values[hour // each % len(values)]
    draw.shuffle(events)
    series = prices(events)
    hours = np.flatnonzero(~np.isnan(right))
    assert series.end == START + timedelta(hours=int(hours[-1]) + 1)
    for hour in hours.tolist():
        assert series.per_kwh(START + timedelta(hours=hour), 60, 1) == pytest.approx(right[hour])


def test_a_month_is_the_calendars_and_for_ever_reaches_past_next_year(prices):
    assert prices(event([0.1, 0.2], duration="P1M")).end == datetime(2026, 2, 14, tzinfo=UTC)
    later = datetime(datetime.now().year + 2, 6, 1, tzinfo=UTC)
    assert_allclose(prices(event([0.1, 0.2], duration="P9999Y")).per_kwh(later, 60, 2), [0.1, 0.2])
    flat = prices([event([0.2], length="P9999Y"), event([0.9], 1.5, "PT30M", priority=1)])
    assert_allclose(flat.per_kwh(START, 60, 3), [0.2, 0.55, 0.2])


def test_a_later_notification_changes_or_deletes_its_event(prices):
    def told(operation, *values, **fields):
        return {"objectType": "EVENT", "operation": operation, "object": event(values, **fields)}

    created = [told("CREATE", 0.1, 0.1, id="base"), told("CREATE", 0.9, id="peak", priority=0)]
    assert_allclose(prices(created).values, [[0.9, 0.1]])
    assert_allclose(prices([*created, told("DELETE", 0.9, id="peak")]).values, [[0.1, 0.1]])
    assert_allclose(prices([*created, told("UPDATE", 0.5, hour=1, id="peak")]).values, [[0.1, 0.5]])


@pytest.mark.parametrize("kind", ["price", " PRICE", "ＰＲＩＣＥ.", "", None])
def test_a_misspelt_payload_type_is_not_passed_over(prices, kind):
    document = event([0.1, 0.2])
    document["intervals"][0]["payloads"][0]["type"] = kind
    with pytest.raises(InputError, match=r"must be written PRICE|has no type"):
        prices(document)


def test_an_event_that_starts_now_starts_when_it_was_created(prices):
    now = {"start": "0001-01-01T00:00:00", "duration": "PT1H"}
    assert prices(event([1], intervalPeriod=now, createdDateTime=START.isoformat())).start == START
    with pytest.raises(InputError, match="has no createdDateTime"):
        prices(event([1], intervalPeriod=now))


@pytest.mark.parametrize(
    ("name", "steps", "mean", "dearest"),
    [
        ("entsoe_two_auctions.xml", 192, 0.09, 0.13),
        ("entsoe_with_intraday.xml", 192, 0.09, 0.13),
        ("openadr_priority_one_hour.json", 24, 0.1 + 0.8 / 24, 0.9),
        ("openadr_priority_three_hours.json", 24, 0.2, 0.9),
        ("openadr_duration_cut.json", 12, 0.1, 0.1),
        ("openadr_duration_loop.json", 168, 0.1, 0.1),
        ("openadr_duration_forever.json", None, 0.1, 0.1),
        ("openadr_flat_forever.json", None, 0.2, 0.2),
        ("openadr_with_cancelled.json", 24, 0.1, 0.1),
        ("openadr_with_alert.json", 24, 0.1, 0.1),
    ],
)
def test_made_up_documents_in_the_publishers_shapes(name, steps, mean, dearest):
    values = read_prices(shared_file(f"cases/sources/{name}"), ReadOptions()).values
    assert values.size == steps if steps else values.size > 24 * 365
    assert (values.mean(), values.max()) == pytest.approx((mean, dearest))


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("entsoe_not_yet_published.xml", "No matching data found"),
        ("entsoe_second_auction_only.xml", "only 'sequence 2'"),
        ("openadr_deleted.json", "deleted"),
        ("openadr_empty_list.json", "empty list"),
    ],
)
def test_made_up_documents_with_no_price_yet(name, reason):
    with pytest.raises(NotPublishedError, match=reason):
        read_prices(shared_file(f"cases/sources/{name}"), ReadOptions())
