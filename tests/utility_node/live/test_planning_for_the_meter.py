"""The reserve, room for absent homes, shares, and when the utility negotiates again."""

from datetime import timedelta

import numpy as np
import pytest

from protocol.messages import NO_LIMIT_KW, Reading
from tests.support.live_feeder import Feeder
from utility_node.live.shares import split
from utility_node.operations.triggers import Cause


def shares_kw(homes, hours, side=0):
    """By home, the share in each hour after the start of the first home's horizon."""
    start = homes[0].memory.committed.horizon.start
    instants = [start + timedelta(hours=hour + 0.5) for hour in range(hours)]
    return np.array(
        [
            [home.commitment.shares.at(home.memory.committed.horizon, at)[side] for at in instants]
            for home in homes
        ]
    )


def test_room_is_kept_for_an_enrolled_home_that_was_never_heard_of():
    feeder = Feeder(enrolled="abc", import_limit_kw=9)
    feeder.join("ab")
    feeder.run(2)
    assert feeder.planned_kw().max() + 3.7 + 0.35 <= 9
    feeder.start()
    for home in feeder.homes.values():
        home.flexible_kw = 3.7
    assert feeder.run(3)[-1] + 3.7 + 0.35 <= 9


@pytest.mark.parametrize("phase", ["gathering", "negotiating"])
def test_a_home_that_comes_late_is_not_counted_twice(phase):
    feeder = Feeder(enrolled="abc", import_limit_kw=7.5)
    feeder.join("ab")
    feeder.network.run(until=lambda: feeder.service.utility.phase == phase)
    feeder.join("c")
    feeder.run(2)
    assert len(feeder.store.in_force().decision.reports) == 3
    # The cars' 36 kWh are spread over the six cheap hours, as they are with no room kept.
    assert feeder.planned_kw().max() == pytest.approx(6 + 0.9, abs=0.05)


@pytest.mark.parametrize("group", ["utility", "north"])
def test_room_is_kept_for_the_share_of_a_home_that_has_gone_offline(group):
    feeder = Feeder("2026-01-14T13:50", import_limit_kw=9)
    if group != "utility":
        feeder.aggregate(group)
    homes = feeder.join("abc", group)
    feeder.run(2)
    feeder.network.remove(homes[2])
    feeder.start()
    feeder.run(15)
    assert feeder.negotiations() == 2
    shares = shares_kw(homes, 96)
    assert shares.sum(axis=0).max() <= 9 + 1e-5
    assert (feeder.planned_kw() + shares[2, :34]).max() <= 9 + 1e-4


def test_shares_are_safe_together_and_let_each_car_charge_on_later_nights():
    feeder = Feeder(import_limit_kw=9, export_limit_kw=3)
    homes = feeder.join("abc")
    feeder.run(2)
    shares = shares_kw(homes, 24 * 5)
    assert shares.sum(axis=0) == pytest.approx(9, abs=1e-4)
    assert shares_kw(homes, 24 * 5, side=1).sum(axis=0) == pytest.approx(3, abs=1e-4)
    for home, own_kw in zip(homes, shares, strict=True):
        assert (own_kw[:28] >= np.array(home.commitment.load_kw) - 1e-5).all()
        night_kw = own_kw[70:83]  # from 18:00 to 07:00 on the fourth night
        assert np.clip(night_kw - 0.3, 0, 3.7).sum() >= 12


def test_what_is_left_over_comes_in_pieces_that_a_relay_can_use():
    shares = split(np.full(12, 9.0), np.full((3, 12), 0.3), np.full(3, 4.0), np.ones(3), 1.0)
    assert (shares >= 4).sum(axis=1).tolist() == [4, 4, 4]


def test_a_commitment_that_is_delivered_after_a_restart_has_its_shares():
    feeder = Feeder(import_limit_kw=9)
    home, _ = feeder.join("ab")
    feeder.network.run(until=lambda: feeder.service.last is not None)
    feeder.network.disconnect(home)
    feeder.start()
    feeder.network.connect(home)
    feeder.run(1)
    assert (feeder.negotiations(), len(home.commitment.shares.import_kw)) == (1, 28)


@pytest.mark.parametrize("seed", range(20))
def test_any_split_adds_up_to_the_limit_and_covers_plans_that_fit(seed):
    draw = np.random.default_rng(seed)
    members = draw.integers(1, 12)
    own_kw = draw.uniform(-2, 4, (members, 24))
    limit_kw = np.where(draw.random(24) < 0.2, np.inf, draw.uniform(0, 3 * members, 24))
    shares = split(limit_kw, own_kw, own_kw.max(axis=1), draw.integers(1, 5, members), 1.0)
    is_limited = np.isfinite(limit_kw)
    assert shares.sum(axis=0)[is_limited] == pytest.approx(limit_kw[is_limited])
    assert (shares[:, ~is_limited] == NO_LIMIT_KW).all()
    assert (shares >= own_kw - 1e-9)[:, own_kw.sum(axis=0) <= limit_kw].all()


def test_the_reserve_is_the_error_that_was_seen_and_outlasts_a_restart():
    feeder = Feeder("2026-01-14T07:00", import_limit_kw=7)
    for home in feeder.join("abc"):
        home.base_kw = 0.7  # its forecast is 0.3
    feeder.run(9 * 60)
    feeder.start()
    feeder.service.curtail(feeder.now(), feeder.now() + timedelta(minutes=1), 6.9)
    feeder.run(2)
    assert feeder.planned_kw().max() == pytest.approx(7 - 1.2, abs=0.02)


def test_the_reserve_is_also_learnt_from_released_homes_readings():
    feeder = Feeder("2026-01-14T09:00", import_limit_kw=4, tables={"homes": 1})
    (home,) = feeder.join("a", is_live=False)
    feeder.run(1)
    plan = home.memory.committed
    feeder.stop()
    feeder.began += timedelta(hours=9)
    feeder.start()
    ids = {"negotiation": plan.negotiation, "round": plan.round}
    reading = Reading(**ids, start=plan.horizon.start, slot_minutes=60, load_kw=[1.3] * 9)
    for _ in range(2):
        feeder.network.publish(home.send("reading", reading))
    feeder.run(2)
    assert feeder.service.live.planner.reserve_kw(feeder.now()) == pytest.approx(1)


def test_a_reserve_that_leaves_the_cars_no_room_is_dropped():
    feeder = Feeder(import_limit_kw=4.5)
    for hour in range(10):
        feeder.service.live.planner.errors.add(feeder.now() - timedelta(hours=10 - hour), 1.5)
    feeder.join("abc")
    feeder.run(15)
    assert [entry.status for entry in feeder.store.entries()] == ["converged", "limit_infeasible"]
    first = feeder.store.load(feeder.store.entries()[-1].negotiation)
    assert "the limits less the reserve;" in first.decision.reason


def test_no_reserve_is_asked_for_while_load_that_cannot_yield_is_inside_it():
    feeder = Feeder(import_limit_kw=9)
    (home,) = feeder.join("a")
    home.base_kw = 8
    feeder.run(2)
    for hour in range(10):
        feeder.service.live.planner.errors.add(feeder.now() - timedelta(hours=10 - hour), 1.5)
    limits = feeder.service.live.planning_limits(home.memory.committed.horizon)
    assert limits.highest_kw[:4].tolist() == [9, 9, 7.5, 7.5]


def test_a_limit_that_was_lowered_over_a_restart_is_negotiated_at_once():
    feeder = Feeder(import_limit_kw=9, tables={"control": {"reserve_kw": 0.5}})
    feeder.join("a")
    feeder.run(2)
    feeder.start()
    feeder.run(2)
    assert feeder.negotiations() == 1
    feeder.supply["import_limit_kw"] = 2
    feeder.start()
    feeder.run(1)
    assert feeder.planned_kw().max() <= 1.5 + 1e-5


def test_corrected_prices_are_negotiated():
    feeder = Feeder()
    feeder.join("a")
    feeder.run(30)
    feeder.supply["price_per_kwh"] = [0.3] * 21 + [0.05] * 3
    feeder.start()
    feeder.run(60)
    assert feeder.negotiations() == 2
    assert feeder.planned_kw()[1:4] == pytest.approx(4)


@pytest.mark.parametrize(("homes", "minutes"), [(3, 20), (12, 120)])
def test_requests_wait_for_each_other_the_longer_the_fewer_they_are(homes, minutes):
    feeder = Feeder(import_limit_kw=4 * homes)
    first, *others = feeder.join([f"h{number}" for number in range(homes)])
    feeder.run(1)
    first.replan = "car_arrived"
    feeder.service.live.accounts.has_drifted = lambda _: False  # these homes ignore their plans
    feeder.run(minutes - 2)
    assert feeder.negotiations() == 1
    feeder.run(30)
    if homes > 4:  # one of many matters only once load is shed
        assert feeder.negotiations() == 1
        for home in others:
            home.flexible_kw = 5
    feeder.run(30)
    assert feeder.negotiations() == 2
    assert feeder.service.utility.negotiation.task.warm_start is not None


def test_drift_that_no_negotiation_mends_causes_ever_fewer(caplog):
    caplog.set_level("INFO", "gridparley")
    feeder = Feeder("2026-01-14T14:00", import_limit_kw=9)
    for home in feeder.join("abc"):
        home.base_kw = 2.3
    feeder.run(5 * 60)
    assert 2 <= caplog.text.count(Cause.FEEDER_DRIFT) == feeder.negotiations() - 1 <= 4
