"""A run in one process, on virtual time."""

from gridparley.testbed.fleet import Fleet
from gridparley.testbed.stage import Ending, Stage
from protocol.memory import MemoryNetwork


def run_over_memory(stage: Stage, fleet: Fleet) -> Ending:
    network = MemoryNetwork()
    outages_s: list[float] = []
    stage.on_broker_restart = outages_s.append
    with stage.leading(fleet) as leaders:
        for node in (*leaders, *fleet.nodes()):
            network.connect(node)
        while True:
            network.run(until=lambda: stage.is_over or bool(outages_s))
            if not outages_s:
                return stage.ending([fleet.outcome(stage.inquiry())])
            network.restart_broker(outages_s.pop())
