"""Turn a `[faults]` table into what befalls each node of a scenario."""

import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self, TypeVar

from gridparley.scenario.faults import BROKER, COMMITMENT, Chosen, Faults, Moment, Restart
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import instant_of
from protocol.topics import UTILITY
from utility_node.leader.group import Timing

Fault = TypeVar("Fault", bound=Chosen)
_RETRIES_IN_A_ROUND = 40  # in pauses of the shortest length
_LEAST_ROUND_TIMEOUT_S = 3.0
_SOLVE_S_PER_HOME = 0.002


@dataclass
class RunStage:
    """How far a run has come. Its rounds count on when a restart begins a new negotiation."""

    round: int = 0
    is_committing: bool = False

    def has_reached(self, moment: Moment) -> bool:
        """Whether the run has come to this round, or to the commitment."""
        return self.is_committing if isinstance(moment, str) else self.round >= moment


class TimedOutage(NamedTuple):
    """An `[[faults.outage]]`, in seconds from the start of a live run."""

    start_s: float
    end_s: float
    node: str
    link_only: bool


@dataclass
class NodeFaults:
    """The faults of one node."""

    slow_s: float = 0.0
    joins: list[int] = field(default_factory=list)
    leaves: list[Moment] = field(default_factory=list)
    partitions: list[tuple[Moment, int]] = field(default_factory=list)  # from when; rounds
    restarts: list[Restart] = field(default_factory=list)
    outages: list[TimedOutage] = field(default_factory=list)

    @property
    def has_events(self) -> bool:
        """Whether any of its faults waits for a round or a time."""
        return bool(self.joins or self.leaves or self.partitions or self.restarts or self.outages)

    def is_away(self, progress: RunStage) -> bool:
        """The latest of its joins and leaves decides. Before a first join, it is away too."""
        if progress.is_committing and COMMITMENT in self.leaves:
            return True
        moves = [(each, False) for each in self.joins]
        moves = sorted(moves + [(each, True) for each in self.leaves if isinstance(each, int)])
        past = [has_left for moment, has_left in moves if progress.has_reached(moment)]
        return past[-1] if past else bool(moves) and not moves[0][1]

    def is_cut_off(self, progress: RunStage) -> bool:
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
    day_starts_s: Sequence[float] = ()  # in a live run, the rounds count anew from each

    @property
    def restarts_utility(self) -> bool:
        """Whether the utility is restarted, and so needs a store."""
        return any(restart.node == UTILITY for restart in self.faults.restart)

    @classmethod
    def of(
        cls,
        faults: Faults,
        home_ids: Sequence[str],
        aggregators: Mapping[str, str],
        seed: int,
        day_starts: Sequence[datetime] = (),
        timezone: str = "UTC",
    ) -> Self:
        """`aggregators` gives each one's parent. Only a live run has `day_starts`."""
        seed = seed if faults.seed is None else faults.seed
        members = dict.fromkeys([*home_ids, *aggregators])
        by_node: dict[str, NodeFaults] = defaultdict(NodeFaults)

        def chosen_nodes(key: str, tables: Sequence[Fault]) -> Iterator[tuple[Fault, NodeFaults]]:
            for number, table in enumerate(tables):
                names = [_known(name, members, key, number) for name in dict.fromkeys(table.homes)]
                if table.share:
                    count = max(1, round(table.share * len(home_ids)))
                    names = random.Random(f"{seed}/{key}/{number}").sample(home_ids, count)
                yield from ((table, by_node[name]) for name in names)

        for slow, node_faults in chosen_nodes("slow", faults.slow):
            node_faults.slow_s += slow.delay_ms / 1000
        for leave, node_faults in chosen_nodes("leave", faults.leave):
            node_faults.leaves.append(leave.round)
        for join, node_faults in chosen_nodes("join", faults.join):
            node_faults.joins.append(join.round)
        for partition, node_faults in chosen_nodes("partition", faults.partition):
            node_faults.partitions.append((partition.round, partition.rounds))
        nodes = {BROKER: None, UTILITY: None, **members}
        for number, restart in enumerate(faults.restart):
            name = _known(restart.node, nodes, "restart", number)
            by_node[UTILITY if name == BROKER else name].restarts.append(restart)
        for outage in _outages(faults, nodes, day_starts, timezone):
            by_node[UTILITY if outage.node == BROKER else outage.node].outages.append(outage)
        timing = _timing(faults, len(home_ids), _depth(aggregators))
        starts_s = [(start - day_starts[0]).total_seconds() for start in day_starts[1:]]
        return cls(faults, seed, timing, dict(by_node), starts_s)


def _outages(
    faults: Faults, nodes: Mapping[str, None], day_starts: Sequence[datetime], timezone: str
) -> Iterator[TimedOutage]:
    for number, outage in enumerate(faults.outage):
        name, place = _known(outage.node, nodes, "outage", number), f"[faults], outage {number + 1}"
        if not day_starts:
            raise InputError(f"{place}: it needs time to pass; use --days with --control live")
        start_s, end_s = (
            (instant_of(clock, timezone) - day_starts[0]).total_seconds()
            for clock in (outage.start, outage.end)
        )
        if end_s <= max(start_s, 0):
            raise InputError(f"{place}: until is not after from and the run's start; move it later")
        yield TimedOutage(max(start_s, 0.0), end_s, name, outage.link_only)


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
