"""Talk to a node's core in raw JSON, as docs/protocol.md describes it, on a two-slot horizon."""

import json
from datetime import UTC, datetime

import numpy as np

from gridparley.mechanism import find_mechanism
from home_node.controller import HomeController
from home_node.home import Home
from protocol.horizon import Horizon
from protocol.node import Packet
from protocol.topics import Topics
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.utility import Utility

TOPICS = Topics()
HORIZON = Horizon(start=datetime(2025, 1, 15, tzinfo=UTC), slot_minutes=60, slots=2)
TIMING = Timing(join_timeout_s=5, round_timeout_s=10, retry_s=1, quorum=0.5)


def payload(kind, **fields):
    return json.dumps({"version": 1, "type": kind, **fields}).encode()


def heard(packets, kind=None):
    """Each packet's message, with its topic under `to`."""
    messages = [json.loads(packet.payload) | {"to": packet.topic} for packet in packets]
    return [message for message in messages if kind in (None, message["type"])]


def rejected(node):
    return {reason.value: count for reason, count in node.traffic.rejected.items() if count}


def announcement(sequence=7, **fields):
    head = {"negotiation": f"n{sequence}", "sequence": sequence, "mechanism": "proximal"}
    return payload("announcement", **head | fields, horizon=HORIZON.model_dump(mode="json"))


def price(number, **fields):
    usual = {"negotiation": "n7", "round": number, "price_per_kwh": [0.1, 0.3]}
    return payload("price", **usual | fields)


def commitment(plan, **fields):
    named = {key: plan[key] for key in ("negotiation", "round", "load_kw")}
    return payload("commitment", **named | fields, status="converged", price_per_kwh=[0.1, 0.3])


def task(import_limit_kw=None, max_rounds=None):
    supply = Supply(np.array([0.1, 0.3]), np.full(2, 0.02), Limits.of(2, import_limit_kw), 1.0)
    return find_mechanism("proximal").task(HORIZON, supply, {}, "test", max_rounds=max_rounds)


def car_home(name="a", topics=TOPICS, **options):
    """It needs 4 kWh, at up to 3 kW."""
    car = {"kind": "ev", "energy_kwh": 4, "max_kw": 3, "from": "00:00", "by": "02:00"}
    home = Home.model_validate({"id": name, "device": [car]})
    return HomeController(name, topics, lambda horizon: home, **options)


def tell(member, message, now=0.0, *, retain=False):
    return heard(member.receive(Packet(member.subscriptions[1], message, retain), now))


class Office:
    """A utility in its first round, with enrolled homes of 10 kW whose part the test plays."""

    def __init__(self, names="ab", observers=(), **task_options):
        roster = Roster(dict.fromkeys(names, 10.0), aggregators=())
        self.utility = Utility(TOPICS, roster, TIMING, observers=observers)
        self.utility.open(task(**task_options))
        self.now, self.sent = 0.0, []
        for name in names:
            self.send(name, "presence", payload("presence", online=True))
        self.negotiation = self.sent[0]["negotiation"]

    @property
    def round(self):
        return self.utility.negotiation.price.round

    def send(self, name, leaf, message, *, retain=False):
        packet = Packet(TOPICS.home(name, leaf), message, retain)
        return self._note(self.utility.receive(packet, self.now))

    def plan(self, name, **fields):
        """By default a fixed load, with a bound too loose to end the negotiation."""
        usual = {"negotiation": self.negotiation, "round": self.round, "load_kw": [1, 2]}
        return self.send(name, "plan", payload("plan", **usual | {"bound": -5} | fields))

    def settle(self, name):
        """Answer truly, as a home with a fixed load."""
        bound = np.dot(self.utility.negotiation.price.bound_price_per_kwh, [1, 2])
        return self.plan(name, bound=bound)

    def settle_all(self, names="ab"):
        while self.utility.last_decision is None:
            for name in names:
                self.settle(name)
        return {each["to"].split("/")[-2]: each for each in self.sent if "status" in each}

    def ack(self, name, number, **fields):
        ack = payload("ack", negotiation=self.negotiation, round=number, **fields)
        return self.send(name, "ack", ack)

    def wait(self, seconds):
        end, sent = self.now + seconds, []
        while self.utility.wake_at is not None and self.utility.wake_at <= end:
            self.now = max(self.now, self.utility.wake_at)
            sent += self._note(self.utility.tick(self.now))
        self.now = end
        return sent

    def _note(self, packets):
        self.sent += (messages := heard(packets))
        return messages
