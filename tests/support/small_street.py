"""A street that negotiates in a few milliseconds, and commands run in this process."""

import tomli_w
from typer.testing import CliRunner

from gridparley.cli import build_app
from gridparley.testbed.run import task_for
from home_node.controller import HomeController
from protocol.topics import DEFAULT_PREFIX, Topics
from protocol.transport.memory import MemoryNetwork
from utility_node.leader.group import Timing
from utility_node.leader.roster import Roster
from utility_node.utility import Phase, Utility


def street_tables(**changes):
    """Four hours, the second the cheapest. Each car needs 4 kWh and the feeder carries 6 kW."""
    car = {"kind": "ev", "energy_kwh": 4, "max_kw": 4}
    return {
        "horizon": {"start": "2025-01-15T00:00:00", "hours": 4, "slot_minutes": 60},
        "supply": {
            "price_per_kwh": [0.3, 0.1, 0.2, 0.4],
            "slope": 0.01,
            "import_limit_kw": 6,
            "currency": "EUR",
        },
        "home": [{"id": name, "base_load_kw": 0.5, "device": [dict(car)]} for name in "ab"],
    } | changes


class StepByStep:
    """A scenario's utility and homes, which negotiate as far as they are told to."""

    def __init__(self, scenario, *observers):
        topics, self._network = Topics(DEFAULT_PREFIX), MemoryNetwork()
        homes = len(scenario.homes)
        self.utility = Utility(
            topics, Roster(), Timing(), homes_expected=homes, observers=observers
        )
        self.utility.open(task_for(scenario)[1])
        self._network.connect(self.utility)
        for home in scenario.homes:
            self._network.connect(HomeController(home.id, topics, lambda _, home=home: home))

    def run(self, rounds=None):
        def is_there():
            negotiation = self.utility.negotiation
            has_rounds = negotiation and len(negotiation.history) == rounds
            return has_rounds or self.utility.phase is Phase.IDLE

        self._network.run(is_there)
        return self.utility


def saved(folder, tables, name="street.toml"):
    (folder / name).write_text(tomli_w.dumps(tables), "utf-8")
    return folder / name


def invoke(command, *arguments):
    """The exit code and the output. Bad input is raised, as the command raised it."""
    words = [command, *map(str, arguments)]
    return CliRunner().invoke(build_app((command,)), words, catch_exceptions=False)
