"""A batch's messages are the sums of those that its homes' own controllers send."""

from datetime import datetime

import numpy as np
import pytest

from gridparley import build_scenario
from gridparley.testbed.batch import member
from gridparley.testbed.batch.member import BatchMember
from home_node.controller import HomeController
from protocol.messages import Announcement, Commitment, Price, Reason, encode
from protocol.node import Packet
from protocol.topics import Topics
from utility_node.market.totals import add_up

TOPICS = Topics("test")
PRICES = (0.2 + 0.1 * np.sin(np.arange(12.0))).tolist()
LATER = {"delay_cost_per_hour": 0.0013, "minutes": 60, "from": "13:00", "by": "23:00"}


class Street:
    """The same homes as one batch, and with a controller each."""

    def __init__(self, **population):
        self.scenario = scenario = build_scenario(
            {
                "horizon": {"start": datetime(2025, 4, 9, 12), "slot_minutes": 60, "hours": 12},
                "supply": {"price_per_kwh": PRICES},
                "population": {"count": 12, **population},
            }
        )
        self.batch = BatchMember("batch", TOPICS, lambda _: scenario.homes, 12, threads=2)
        self.homes = [HomeController(h.id, TOPICS, lambda _, h=h: h) for h in scenario.homes]
        self.sequence = self.round = 0

    def tell(self, node, message):
        inbox = Packet(TOPICS.home(node.name, "inbox"), encode(message))
        return [packet.read() for packet in node.receive(inbox, 0.0)]

    def announce(self, mechanism="proximal"):
        self.sequence, self.round = self.sequence + 1, 0
        keys = {"negotiation": f"n{self.sequence}", "sequence": self.sequence, "seed": 5}
        for node in (self.batch, *self.homes):
            self.tell(
                node, Announcement(**keys, horizon=self.scenario.horizon, mechanism=mechanism)
            )

    def ask(self, numbers, **more):
        """One round, whose two answers must agree."""
        self.round += 1
        price_per_kwh = np.roll(PRICES, self.round).tolist()
        keys = {"negotiation": f"n{self.sequence}", "round": self.round}
        price = Price(**keys, price_per_kwh=price_per_kwh, numbers=numbers, **more)
        [ours] = self.tell(self.batch, price)
        self.plans = {home.name: self.tell(home, price)[0] for home in self.homes}
        theirs = add_up(self.plans, price, 1.0)
        assert ours.load_kw == pytest.approx(theirs.load_kw, abs=2e-3)
        assert (ours.homes, ours.on_off) == (theirs.homes, theirs.on_off)
        for name in ("own_cost", "bound", "probe", "numbers"):
            assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-3)
        assert ours.profiles.keys() == theirs.profiles.keys()
        for name, values in ours.profiles.items():
            assert values == pytest.approx(theirs.profiles[name], abs=2e-3)
        return ours

    def commit(self, node, plan):
        keys = plan.model_dump(include={"negotiation", "round", "load_kw"})
        return self.tell(node, Commitment(**keys, status="converged", price_per_kwh=PRICES))


def test_steps_mixtures_and_a_second_negotiation_from_the_committed_plans(monkeypatch):
    monkeypatch.setattr(member, "_LEAST_HOMES_PER_THREAD", 1)
    street, keeps = Street(battery=0.6, heat_pump=0.5), {"pull": 0.3, "cohorts": 2, "keep_plans": 3}
    street.announce()
    street.ask({"pull": 0.3}, bound_price_per_kwh=PRICES, probe_weights=[1.0] * 6 + [0.0] * 6)
    street.ask(keeps)
    weights = {"weights_0": [0.0, 0.7, 0.3] + [0.0] * 9}
    last = street.ask(keeps | {"mix": 3, "place_1": 0}, profiles=weights)
    assert street.commit(street.batch, last.model_copy(update={"load_kw": [0.0] * 12})) == []
    assert [ack.type for ack in street.commit(street.batch, last)] == ["ack"]
    for home in street.homes:
        street.commit(home, street.plans[home.name])
    street.announce()
    street.ask({"pull": 0.3, "warm": 1})


def test_turns_proposals_and_choices_by_chance():
    street = Street(appliance=0.8, drawn={"appliance": LATER})
    room = {"profiles": {"slope": [0.01] * 12, "room_up_kw": [-1.0, 5.0, 5.0] * 4}}
    street.announce()
    street.ask({"pull": 1e-3})
    repair = {"settled": 1, "repair": 2, "cohorts": 2, "tries": 0.4}
    assert sum(len(street.ask(repair, **room).profiles) for _ in range(3)) > 0
    street.ask({"settled": 1, "hold_0": 18, "hold_1": 24})
    assert street.ask({"settled": 1, "repair": 6, "turn_share": 0.5}, **room).numbers["movers"]
    street.ask({"settled": 1, "choose_share": 0.5}, **room)


def test_it_stays_out_of_another_mechanism_and_says_what_to_do(caplog):
    street = Street(ev=1)
    street.announce("optar")
    assert street.batch.traffic.rejected == {Reason.CANNOT_PLAN: 1}
    assert "use --connection aggregator" in caplog.text
