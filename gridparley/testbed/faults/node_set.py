"""The nodes of one process, with faults around them if the run has any."""

from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from gridparley.testbed.faults.injector import FaultInjector
from gridparley.testbed.faults.plan import FaultPlan
from protocol.node import Node

Kind = TypeVar("Kind", bound=Node)


class NodeSet:
    def __init__(self, fault_plan: FaultPlan | None) -> None:
        self.nodes: list[Node] = []  # what a network drives
        self._fault_plan = fault_plan

    def add(self, start: Callable[[], Node]) -> Node:
        self.nodes.append(
            start() if self._fault_plan is None else FaultInjector(start, self._fault_plan)
        )
        return self.nodes[-1]

    def running(self, kind: type[Kind]) -> list[Kind]:
        """The latest life of each node of this kind."""
        return [life for node in self.nodes if isinstance(life := _lives(node)[-1], kind)]

    def lives(self, kind: type[Kind]) -> list[Kind]:
        """The same, with those that restarts have ended."""
        return [life for node in self.nodes for life in _lives(node) if isinstance(life, kind)]

    def injected(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for node in self.nodes:
            counts.update(node.counts if isinstance(node, FaultInjector) else {})
        return +counts


def _lives(node: Node) -> list[Node]:
    return node.lives if isinstance(node, FaultInjector) else [node]
