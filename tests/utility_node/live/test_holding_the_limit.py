"""Leaders hold a limit on the real load, over homes whose load each test sets by hand."""

from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.support.live_feeder import Feeder


def street(names="abc", flexible_kw=3.7, **supply):
    feeder = Feeder(**({"import_limit_kw": 9} | supply))
    homes = feeder.join(names)
    feeder.run(2)
    for home in homes:
        home.flexible_kw = flexible_kw
    return feeder, homes


def test_an_overload_is_shed_evenly_within_two_minutes_and_nothing_rebounds():
    feeder, homes = street()
    for home in homes:
        home.base_kw = 2.3  # 18 kW in all
    loads_kw = feeder.run(90)
    assert max(loads_kw[1:]) <= 9
    assert min(loads_kw[30:]) >= 8.8
    assert [home.load_kw for home in homes] == pytest.approx([2.97] * 3, abs=0.02)
    for home in homes:
        home.base_kw = 0.3
    loads_kw = feeder.run(15)
    assert max(loads_kw) <= 9
    assert loads_kw[-1] >= 8.8
    assert max(after - before for before, after in pairwise(loads_kw)) <= 1.3
    homes[0].flexible_kw = 0
    assert feeder.run(5)[-1] == pytest.approx(8.3)
    assert (feeder.service.live.shed_kw, len(feeder.service.live.caps)) == (0, 0)


def test_the_home_with_least_slack_yields_least():
    feeder, homes = street()
    homes[0].slack_s = 600
    assert feeder.run(3)[-1] <= 9
    assert homes[0].load_kw > 3.8 > 2.7 > homes[1].load_kw == homes[2].load_kw


def test_what_an_owner_allows_is_given_up_last_and_the_rest_never():
    feeder, homes = street()
    homes[0].base_kw, homes[0].expendable_kw = 8, 2
    feeder.run(3)
    assert homes[0].load_kw >= 8
    homes[1].base_kw = 1.7
    assert feeder.run(3)[-1] == pytest.approx(8.9, abs=0.11)
    assert (homes[1].load_kw, homes[2].load_kw) == pytest.approx((1.7, 0.3))
    homes[1].base_kw = 6
    assert feeder.run(10)[-1] == pytest.approx(6 + 6 + 0.3)
    (overload,) = feeder.store.database.rows("SELECT * FROM overloads")
    assert overload[-1] == pytest.approx(3.3, abs=1.1)


def test_relays_are_shed_whole_and_take_turns_without_chatter():
    feeder, homes = street()
    for home in homes:
        home.is_relay = True
    states = []
    for _ in range(185):
        assert feeder.run(1) == [pytest.approx(8.3)]
        states.append([home.load_kw > 1 for home in homes])
    on = np.array(states)
    assert (np.diff(on.astype(int), axis=0) > 0).sum(axis=0).max() <= 2
    assert on.sum(axis=0).min() >= 60


def test_export_is_held_as_import_is():
    feeder, homes = street(flexible_kw=-5, export_limit_kw=6)
    loads_kw = feeder.run(20)
    assert -6 <= min(loads_kw[1:]) <= loads_kw[-1] <= -5.8
    assert homes[0].load_kw == pytest.approx(homes[2].load_kw)


def test_others_make_up_for_a_home_that_ignores_its_cap():
    feeder, homes = street()
    homes[0].obeys = False
    assert max(feeder.run(20)[2:]) <= 9


def test_a_cap_lapses_when_the_utility_dies():
    feeder, _ = street()
    feeder.run(3)
    feeder.stop()
    assert feeder.run(6)[-1] == pytest.approx(12)


def test_a_released_home_is_counted_by_its_plan_and_sent_nothing_new():
    feeder = Feeder("2026-01-15T01:00", import_limit_kw=9)
    live, (old,) = feeder.join("ab"), feeder.join("c", is_live=False)
    feeder.run(2)
    planned_kw = old.commitment.load_kw[0]
    for home in live:
        home.flexible_kw = 5
    feeder.run(15)
    assert planned_kw > 2
    assert sum(home.load_kw for home in live) == pytest.approx(9 - planned_kw, abs=0.15)
    assert not old.traffic.rejected


@pytest.mark.parametrize("lag_minutes", [0, 1])
def test_a_feeder_meter_reveals_load_that_no_home_reports(lag_minutes):
    feeder, _ = street(flexible_kw=2)
    seen_kw = [feeder.load_kw]
    feeder.feeder_kw = lambda: 4 + (seen_kw[-1] if lag_minutes else feeder.load_kw)
    feeder.start()
    for _ in range(40):
        seen_kw += feeder.run(1)
    assert max(seen_kw[3:]) <= 5
    assert min(seen_kw[20:]) >= 4.8
    feeder.feeder_kw = None  # it falls silent
    assert feeder.run(8)[-1] == pytest.approx(6.9)


def test_nested_aggregators_hold_their_own_limits_and_those_above():
    feeder = Feeder(import_limit_kw=12)
    feeder.aggregate("north", import_limit_kw=9)
    feeder.aggregate("lane", "north", import_limit_kw=4)
    lane, north, direct = feeder.join("ab", "lane"), feeder.join("cd", "north"), feeder.join("e")
    feeder.run(2)
    for home in (*lane, *north):
        home.flexible_kw = 3.7
    for load_kw in (0, 6):
        direct[0].base_kw = load_kw
        feeder.run(2)
        for _ in range(20):
            assert feeder.run(1)[0] <= 12
            assert sum(home.load_kw for home in lane) <= 4
            assert sum(home.load_kw for home in lane + north) <= 9
        assert feeder.load_kw >= min(9 + load_kw, 12) - 0.5


def relays_behind_an_aggregator(limit_kw):
    feeder = Feeder(import_limit_kw=limit_kw, tables={"control": {"renegotiate_minutes": 0}})
    feeder.aggregate("north", import_limit_kw=5.5)
    relays, (direct,) = feeder.join("ab", "north"), feeder.join("c")
    feeder.run(2)
    for home in relays:
        home.is_relay, home.flexible_kw = True, 3.7
    return feeder, relays, direct


def test_smooth_load_yields_before_a_relay_behind_an_aggregator():
    feeder, relays, direct = relays_behind_an_aggregator(6)
    direct.flexible_kw = 3
    for _ in range(20):
        assert feeder.run(1)[0] <= 6
        assert sum(home.load_kw for home in relays) == pytest.approx(4.3)
    assert feeder.load_kw > 5.8
    direct.base_kw = 2  # now the relay must go, and smooth load takes the room that it leaves
    assert max(feeder.run(12)) <= 6
    assert direct.load_kw == pytest.approx(5)


def test_a_relay_is_not_stopped_for_the_margin_alone():
    feeder, _, direct = relays_behind_an_aggregator(6)
    direct.base_kw, direct.flexible_kw = 1.68, 1
    assert feeder.run(20)[2:] == pytest.approx([5.98] * 18)


def test_while_load_is_shed_a_relay_that_has_no_room_does_not_start():
    feeder, homes = street()
    for home, flexible_kw in zip(homes, (3.7, 3.7, 0), strict=True):
        home.is_relay, home.flexible_kw, home.base_kw, home.idle_kw = True, flexible_kw, 1, 3.7
    feeder.run(2)
    homes[2].flexible_kw = 3.7
    feeder.network.run(until=lambda: homes[2].load_kw > 1 or feeder.network.now > 900)
    assert (homes[2].load_kw, feeder.load_kw) == pytest.approx((1, 6.7))


def test_a_curtailment_that_the_load_never_nears_delivers_nothing():
    feeder, _ = street(flexible_kw=1)
    event = feeder.service.curtail(feeder.now(), feeder.now() + timedelta(hours=1), None, 5)
    feeder.run(5)
    record = feeder.service.limits.records[event.id]
    assert (record.measured_s > 200, record.delivered_kwh) == (True, 0)


def test_an_aggregator_that_is_cut_off_keeps_to_its_share():
    feeder = Feeder(import_limit_kw=9)
    feeder.aggregate("north")
    north, _ = feeder.join("ab", "north"), feeder.join("c")
    feeder.run(2)
    feeder.stop()
    for home in north:
        home.flexible_kw = 6
    feeder.run(10)
    share_kw = sum(home.commitment.shares.import_kw[0] for home in north)
    assert share_kw + feeder.homes["c"].commitment.shares.import_kw[0] == pytest.approx(9, abs=1e-4)
    assert sum(home.load_kw for home in north) == pytest.approx(share_kw, abs=0.1)


def test_an_aggregator_that_restarts_gets_a_new_plan():
    feeder = Feeder(import_limit_kw=9)
    feeder.aggregate("north")
    feeder.join("ab", "north")
    feeder.run(30)
    feeder.aggregate("north")
    feeder.run(120)
    assert feeder.negotiations() == 2


def test_a_curtailment_is_held_outlasts_a_restart_and_reports_its_delivery():
    feeder, _ = street(flexible_kw=0, start="2026-01-15T00:58")
    planned_kwh = feeder.planned_kw()[2:4].sum()
    start = feeder.began + timedelta(minutes=62)
    event = feeder.service.curtail(start, start + timedelta(hours=2), 3)
    feeder.run(1)
    assert feeder.planned_kw()[1:3].max() <= 3 + 1e-5
    for home in feeder.homes.values():
        home.flexible_kw = 2.5
    feeder.run(59)
    loads_kw = feeder.run(60)
    feeder.start()
    loads_kw += feeder.run(60)
    assert max(loads_kw) <= 3
    after_kw = feeder.run(15)
    assert after_kw[0] < 5 < after_kw[-1] == pytest.approx(8.4)
    record = feeder.service.limits.records[event.id]
    assert record.measured_s == pytest.approx(7200, abs=90)
    assert record.metered_kwh == pytest.approx(sum(loads_kw) / 60, abs=0.2)
    assert record.delivered_kwh == pytest.approx(planned_kwh - sum(loads_kw) / 60, abs=0.3)


def test_a_cancelled_curtailment_frees_the_load_and_the_plan():
    feeder, _ = street(flexible_kw=2)
    event = feeder.service.curtail(feeder.now(), feeder.now() + timedelta(hours=8), 3)
    assert feeder.run(5)[-1] <= 3
    feeder.service.limits.cancel(event.id, feeder.now())
    feeder.start()
    assert feeder.run(8)[-1] == pytest.approx(6.9)
    assert feeder.planned_kw()[:8].max() > 5
