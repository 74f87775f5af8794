"""CPU time of a leader's live control among many members: python -m benchmarks.leader_control."""

import time
from datetime import UTC, datetime

import numpy as np

from gridparley.services.clock import Clock
from protocol.horizon import Horizon
from protocol.messages import Commitment, Status, Telemetry, encode
from protocol.node import Packet, Traffic
from protocol.topics import Topics
from utility_node.leader.group import Group, Timing
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.events import LimitSchedule
from utility_node.market.limits import Limits


def measure(homes: int) -> str:
    """Share out a plan of 136 slots, hear every home once, and then cap them all."""
    names, topics = [f"home-{number}" for number in range(homes)], Topics()
    group = Group(topics, Roster(dict.fromkeys(names, 20.0)), Timing(), Traffic())
    live = LiveControl(LimitSchedule(lambda span: Limits.of(span.slots, 2.5 * homes)), Clock())
    live.lead(group, homes)
    horizon = Horizon(start=datetime.now(UTC), slot_minutes=15, slots=136)
    head = {
        "negotiation": "n",
        "round": 1,
        "status": Status.CONVERGED,
        "price_per_kwh": [0.1] * 136,
    }
    loads_kw = np.random.default_rng(0).uniform(0, 4, (homes, 136)).tolist()
    plans = {name: Commitment(**head, load_kw=kw) for name, kw in zip(names, loads_kw, strict=True)}
    figures = {"load_kw": 4, "wanted_kw": 4, "least_kw": 0.3, "floor_kw": 0.3, "most_kw": 4}
    payload = encode(Telemetry(instance="i", serial=1, **figures))

    began = time.process_time()
    live.share_out(horizon, plans)
    shared = time.process_time()
    for name in names:
        group.receive(Packet(topics.home(name, "reading"), payload), 0.0)
    heard = time.process_time()
    caps = live.step(1.0)
    capped = time.process_time()
    return (
        f"{homes:,} homes: shares {shared - began:.2f} s, a report "
        f"{1e6 * (heard - shared) / homes:.0f} µs, a step with {len(caps):,} caps "
        f"{1e3 * (capped - heard):.0f} ms"
    )


if __name__ == "__main__":
    for count in (50, 1000, 10_000):
        print(measure(count))
