"""The report of a running utility, beside its metrics."""

from gridparley.scenario.resolve import Scenario
from gridparley.services.web import Pages
from utility_node.utility import Utility


def live_pages(utility: Utility, scenario: Scenario | None = None) -> Pages:
    return {}
