"""A run in one process, on virtual time."""

from gridparley.testbed.fleet import Fleet
from gridparley.testbed.run_state import Ending, RunState
from protocol.transport.memory import MemoryNetwork


def run_over_memory(state: RunState, fleet: Fleet) -> Ending:
    network = MemoryNetwork()
    outages_s: list[float] = []
    state.on_broker_restart = outages_s.append
    with state.leading(fleet) as leaders:
        for node in (*leaders, *fleet.nodes()):
            network.connect(node)
        while True:
            network.run(until=lambda: state.is_over or bool(outages_s))
            if not outages_s:
                return state.ending([fleet.outcome(state.request())])
            network.restart_broker(outages_s.pop())
