"""A run in one process, on virtual time."""

from gridparley.testbed.stage import Ending, Stage
from protocol.memory import MemoryNetwork


def run_over_memory(stage: Stage) -> Ending:
    network, fleet = MemoryNetwork(), stage.wiring.fleet(0)
    for node in (*stage.leaders, *fleet.nodes()):
        network.connect(node)
    network.run(until=lambda: stage.is_over)
    return stage.ending([fleet.outcome(stage.inquiry())])
