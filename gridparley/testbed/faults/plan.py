"""Turn a `[faults]` table into what befalls each node of a scenario."""

import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from gridparley.scenario.faults import BROKER, COMMITMENT, Chosen, Faults, Moment, Restart
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.topics import UTILITY
from utility_node.leader.group import Timing

_RETRIES_IN_A_ROUND = 40  # in pauses of the shortest length
_LEAST_ROUND_TIMEOUT_S = 3.0
_SOLVE_S_PER_HOME = 0.002


@dataclass
class Progress:
    """How far a run has come. Its rounds count on when a restart begins a new negotiation."""

    round: int = 0
    is_committing: bool = False

    def has_reached(self, moment: Moment) -> bool:
        """Whether the run has come to this round, or to the commitment."""
        return self.is_committing if isinstance(moment, str) else self.round >= moment


@dataclass
class NodeFaults:
    """The faults of one node."""

    slow_s: float = 0.0
    joins: list[int] = field(default_factory=list)
    leaves: list[Moment] = field(default_factory=list)
    partitions: list[tuple[Moment, int]] = field(default_factory=list)  # from when; rounds
    restarts: list[Restart] = field(default_factory=list)

    @property
    def has_events(self) -> bool:
        """Whether any of its faults waits for a round."""
        return bool(self.joins or self.leaves or self.partitions or self.restarts)

    def is_away(self, progress: Progress) -> bool:
        """The latest of its joins and leaves decides. Before a first join, it is away too."""
        if progress.is_committing and COMMITMENT in self.leaves:
            return True
        moves = [(each, False) for each in self.joins]
        moves = sorted(moves + [(each, True) for each in self.leaves if isinstance(each, int)])
        past = [has_left for moment, has_left in moves if progress.has_reached(moment)]
        return past[-1] if past else bool(moves) and not moves[0][1]

    def is_cut_off(self, progress: Progress) -> bool:
        """Whether a partition separates the node from the broker now."""
        return any(
            progress.has_reached(first)
            and (isinstance(first, str) or not progress.has_reached(first + rounds))
            for first, rounds in self.partitions
        )


@dataclass(frozen=True)
class FaultPlan:
    """A `[faults]` table with its homes chosen and its time-outs worked out."""

    faults: Faults
    seed: int
    timing: Timing
    by_node: Mapping[str, NodeFaults]  # the utility's holds the broker's restarts too

    @property
    def restarts_utility(self) -> bool:
        """Whether the utility is restarted, and so needs a store."""
        return any(restart.node == UTILITY for restart in self.faults.restart)

    @classmethod
    def of(
        cls, faults: Faults, home_ids: Sequence[str], aggregators: Mapping[str, str], seed: int
    ) -> Self:
        """`aggregators` gives each one's parent."""
        seed = seed if faults.seed is None else faults.seed
        members = dict.fromkeys([*home_ids, *aggregators])
        by_node: dict[str, NodeFaults] = defaultdict(NodeFaults)

        def chosen_nodes(key: str, number: int, chosen: Chosen) -> list[NodeFaults]:
            names = [_known(name, members, key, number) for name in dict.fromkeys(chosen.homes)]
            if chosen.share:
                count = max(1, round(chosen.share * len(home_ids)))
                names = random.Random(f"{seed}/{key}/{number}").sample(home_ids, count)
            return [by_node[name] for name in names]

        for number, slow in enumerate(faults.slow):
            for node_faults in chosen_nodes("slow", number, slow):
                node_faults.slow_s += slow.delay_ms / 1000
        for number, leave in enumerate(faults.leave):
            for node_faults in chosen_nodes("leave", number, leave):
                node_faults.leaves.append(leave.round)
        for number, join in enumerate(faults.join):
            for node_faults in chosen_nodes("join", number, join):
                node_faults.joins.append(join.round)
        for number, partition in enumerate(faults.partition):
            for node_faults in chosen_nodes("partition", number, partition):
                node_faults.partitions.append((partition.round, partition.rounds))
        nodes = {BROKER: None, UTILITY: None, **members}
        for number, restart in enumerate(faults.restart):
            name = _known(restart.node, nodes, "restart", number)
            by_node[UTILITY if name == BROKER else name].restarts.append(restart)
        return cls(faults, seed, _timing(faults, len(home_ids), _depth(aggregators)), dict(by_node))


def _known(name: str, known: Mapping[str, None], key: str, number: int) -> str:
    if name not in known:
        remedy = suggestion(name, list(known)[:1000])
        raise InputError(f"[faults], {key} {number + 1}: there is no {name!r} to strike; {remedy}")
    return name


def _depth(parents: Mapping[str, str]) -> int:
    """The most leaders that stand above a home."""
    depth, level = 0, {UTILITY}
    while level:
        depth, level = depth + 1, {name for name, parent in parents.items() if parent in level}
    return depth


def _timing(faults: Faults, homes: int, depth: int) -> Timing:
    round_trip_s, solve_s = 2 * faults.delay_ms / 1000, _SOLVE_S_PER_HOME * homes
    retry_s = faults.retry_s or 0.02 + round_trip_s + solve_s / 4
    # Each aggregator keeps a part of the deadline for itself, and a first round builds the models.
    needed_s = _RETRIES_IN_A_ROUND * max(retry_s, round_trip_s) * depth + 20 * solve_s
    join_s = 0.5 + depth * round_trip_s + 2 * solve_s
    return Timing(
        join_timeout_s=join_s if faults.join_timeout_s is None else faults.join_timeout_s,
        round_timeout_s=faults.round_timeout_s or min(_LEAST_ROUND_TIMEOUT_S + needed_s, 86400),
        retry_s=retry_s,
        quorum=faults.quorum,
    )
