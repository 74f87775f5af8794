"""The utility as a VEN, against a server that holds every exchange to OpenADR's schemas."""

from datetime import timedelta

import pytest
from jsonschema import ValidationError

from gridparley.data.openadr import price_event
from gridparley.services.utility.check import findings
from gridparley.services.utility.monitoring.live_status import status_of
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.settings import VenTable
from gridparley.services.utility.sources.ven import Ven
from gridparley.services.utility.sources.vtn_events import read_limits
from protocol.common.errors import InputError
from tests.support.field_utility import berlin, write_config
from tests.support.live_feeder import Feeder
from tests.support.vtn import CLIENT, SECRET, Vtn, event
from tests.support.web_server import answering

IMPORT, EXPORT = "IMPORT_CAPACITY_LIMIT", "EXPORT_CAPACITY_LIMIT"
MIDNIGHT, HOUR = berlin("2026-01-15"), timedelta(hours=1)


@pytest.fixture(params=["3.0.1", "3.1.0"])
def server(request, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("OPENADR_CLIENT_SECRET", SECRET)
    with answering(Vtn(request.param, page_size=7)) as started:
        started.keys = {"url": f"{started.url}/openadr3/", "client_id": CLIENT}
        yield started


def following(server, **supply):
    tables = {"openadr": {"ven": server.keys | {"poll_minutes": 5}}}
    feeder = Feeder(tables=tables, import_limit_kw=20, **supply)
    feeder.join("abc")
    feeder.run(2)
    return feeder


def limits_now(feeder):
    events = feeder.service.limits.events
    return [(each.start, each.end, each.import_limit_kw, each.export_limit_kw) for each in events]


def test_the_server_does_hold_messages_to_the_schemas_and_our_own_event_meets_them(server):
    vtn, schema = server.answer, {"$ref": "#/components/schemas/event"}
    with pytest.raises(ValidationError):
        vtn.check(event("e", IMPORT, MIDNIGHT, [1], length="1 hour"), schema)
    if vtn.version == "3.1.0":
        schema = {"$ref": "#/components/schemas/eventRequest"}
    vtn.check(price_event([MIDNIGHT, MIDNIGHT + HOUR], 60, [0.1, 0.2], "EUR"), schema)


def test_it_pages_keeps_its_token_and_signs_in_again_when_it_must(server):
    vtn, is_3_0 = server.answer, server.answer.version == "3.0.1"
    vtn.events = [event(f"e{n}", IMPORT, MIDNIGHT + n * HOUR, [n]) for n in range(16)]
    vtn.events.insert(3, event("other", IMPORT, MIDNIGHT, [1], programID="45"))
    targets = {"targets": ["north", "elm"]} | ({"target_type": "GROUP"} if is_3_0 else {})
    ven = Ven(VenTable(**server.keys, program_id="44", scope="read_all", **targets))
    assert [each["id"] for each in ven.events()] == [f"e{n}" for n in range(16)]
    assert server.asked[-1].query["targetValues" if is_3_0 else "targets"] == ["north", "elm"]
    assert (len(ven.events()), vtn.issued) == (16, 1)
    vtn.tokens, vtn.life_s = set(), 0
    assert (len(ven.events()), vtn.issued) == (16, 2)
    server.asked.clear()
    assert (len(ven.events()), vtn.issued) == (16, 3)
    assert server.asked[0].method == "POST", "a token that has run out is not tried"


def test_a_limit_is_planned_for_changed_and_lifted(server):
    vtn, feeder = server.answer, following(server)
    assert feeder.planned_kw()[4:10].max() > 5
    vtn.events = [event("cap", IMPORT, MIDNIGHT, [4000, 4000, 5000], "PT2H", units="W")]
    feeder.run(10)
    assert limits_now(feeder) == [
        (MIDNIGHT, MIDNIGHT + 4 * HOUR, 4, None),
        (MIDNIGHT + 4 * HOUR, MIDNIGHT + 6 * HOUR, 5, None),
    ]
    assert (feeder.planned_kw()[4:10] <= [4, 4, 4, 4, 5, 5]).all()
    vtn.events = [event("cap", EXPORT, MIDNIGHT, [-3])]
    feeder.run(5)
    assert limits_now(feeder) == [(MIDNIGHT, MIDNIGHT + HOUR, None, 3)]
    vtn.events[0]["intervalPeriod"] = {"start": "0001-01-01T00:00:00Z", "duration": "PT0S"}
    feeder.run(5)
    assert limits_now(feeder) == []


def test_limits_outlast_an_outage_a_restart_and_an_event_that_turns_bad(server):
    vtn = server.answer
    vtn.events = [event("cap", IMPORT, MIDNIGHT, [6])]
    feeder, right = following(server), [(MIDNIGHT, MIDNIGHT + HOUR, 6, None)]
    vtn.outage = (503, {"detail": "Down for maintenance"}, {"Retry-After": "1800"})
    feeder.start()
    server.asked.clear()
    feeder.run(25)
    assert (len(server.asked), limits_now(feeder)) == (1, right)
    assert "503 Service Unavailable (Down for maintenance)" in status_of(feeder.service).vtn.problem
    vtn.outage, vtn.events = None, [event("cap", IMPORT, MIDNIGHT, ["six"])]
    feeder.run(10)
    assert limits_now(feeder) == right
    assert "event 'cap' is not followed" in status_of(feeder.service).vtn.problem


def test_its_prices_are_planned_with_and_a_new_peak_price_reopens_the_plan(server):
    vtn = server.answer
    vtn.events = [event("day", "PRICE", MIDNIGHT - 24 * HOUR, ([0.1] * 6 + [0.3] * 18) * 3)]
    feeder = following(server, price_source="openadr", price_per_kwh=None, currency="EUR")
    assert feeder.planned_kw()[5] > 5
    vtn.events.insert(0, event("peak", "PRICE", MIDNIGHT + HOUR, [0.9], priority=0))
    feeder.run(35)
    assert feeder.store.in_force().supply.price_per_kwh[3:7].tolist() == [0.3, 0.1, 0.9, 0.1]
    assert feeder.planned_kw()[5] == pytest.approx(0.9, abs=0.05)


def test_the_check_signs_in_and_never_shows_the_secret(server, tmp_path, monkeypatch):
    supply = {"price_file": None, "price_source": "openadr"}
    path = write_config(tmp_path, supply=supply, openadr={"ven": server.keys})
    said = "\n".join(findings(UtilitySetup(path)))
    assert "the VTN at 127.0.0.1 has 0 events" in said
    assert "not published yet (the VTN has no event with prices)" in said
    monkeypatch.setenv("OPENADR_CLIENT_SECRET", "a-wrong-one")
    with pytest.raises(InputError, match=r"\(\*\*\* is not the secret\); check client_id"):
        list(findings(UtilitySetup(path)))


def test_a_secret_is_never_sent_in_the_clear(tmp_path):
    ven = {"url": "http://vtn.invalid", "client_id": CLIENT}
    with pytest.raises(InputError, match="plain http is only for loopback"):
        UtilitySetup(write_config(tmp_path, openadr={"ven": ven}))


def test_priority_replaces_a_limit_and_equals_both_hold():
    events = [
        event("base", IMPORT, MIDNIGHT, [10], "PT4H"),
        event("equal", IMPORT, MIDNIGHT, [8]),
        event("relief", IMPORT, MIDNIGHT + 2 * HOUR, [15], priority=1),
    ]
    limits, problem = read_limits(events, MIDNIGHT)
    hours = [
        ((e.start - MIDNIGHT) / HOUR, (e.end - e.start) / HOUR, e.import_limit_kw) for e in limits
    ]
    assert (hours, problem) == ([(0, 2, 10), (0, 1, 8), (2, 1, 15), (3, 1, 10)], None)


def test_every_unreadable_event_is_named_and_the_others_are_followed():
    events = [event(name, IMPORT, MIDNIGHT, [kw]) for name, kw in (("a", -5), ("b", "9"), ("c", 7))]
    limits, problem = read_limits(events, MIDNIGHT)
    assert [each.import_limit_kw for each in limits] == [7]
    assert problem.startswith("2 problems: event 'a' is not followed: its import limit is negative")
    assert "event 'b'" in problem


def test_an_endless_limit_is_the_same_from_poll_to_poll():
    events = [
        event("flat", IMPORT, MIDNIGHT - 9000 * HOUR, [30], "P9999Y"),
        event("daily", IMPORT, MIDNIGHT - 2400 * HOUR, [20, 10], "PT12H", duration="P9999Y"),
    ]
    first, second = (read_limits(events, MIDNIGHT + n * HOUR)[0] for n in (2, 3))
    assert first == second
    assert [each.import_limit_kw for each in first[:4]] == [30, 20, 10, 20]
    assert first[0].end > MIDNIGHT + 7 * 24 * HOUR
