"""Which aggregator each home answers to."""

from dataclasses import dataclass
from itertools import islice

from gridparley.scenario.tables import AggregatorTable, repeated
from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import Horizon
from protocol.topics import UTILITY
from utility_node.market.limits import Limits

MAX_DEPTH = 16


@dataclass(frozen=True)
class Tier:
    """An aggregator and all the homes below it, those of nested aggregators included."""

    id: str
    parent: str
    limits: Limits
    home_ids: tuple[str, ...]


def arrange(
    tables: list[AggregatorTable], home_ids: list[str], horizon: Horizon
) -> tuple[list[Tier], dict[str, str]]:
    """The tiers, and each home's leader."""
    if twice := repeated([UTILITY, *home_ids, *(table.id for table in tables)]):
        raise InputError(f"the id {twice!r} is taken; give each home and aggregator its own")
    leaders = _leaders(tables, home_ids)
    parents = {table.id: table.parent for table in tables}
    below: dict[str, list[str]] = {name: [] for name in parents}
    chains = {name: _chain(name, parents) for name in (UTILITY, *parents)}
    for home_id, leader in leaders.items():
        for name in chains[leader]:
            below[name].append(home_id)
    tiers = []
    for table in tables:
        try:
            if not below[table.id]:
                raise InputError("it has no homes; give it homes or count")
            limits = Limits.of(horizon, table.import_limit_kw, table.export_limit_kw)
        except InputError as error:
            raise InputError(f"aggregator {table.id!r}: {error}") from None
        tiers.append(Tier(table.id, table.parent, limits, tuple(below[table.id])))
    return tiers, leaders


def _leaders(tables: list[AggregatorTable], home_ids: list[str]) -> dict[str, str]:
    leaders = dict.fromkeys(home_ids, UTILITY)
    for table in tables:
        for home_id in table.homes:
            if home_id not in leaders:
                remedy = suggestion(home_id, home_ids[:1000])
                raise InputError(f"aggregator {table.id!r}: there is no home {home_id!r}; {remedy}")
            if leaders[home_id] != UTILITY:
                raise InputError(f"home {home_id!r} is listed twice; keep it under one aggregator")
            leaders[home_id] = table.id
    free = iter([home_id for home_id, leader in leaders.items() if leader == UTILITY])
    for table in tables:
        taken = list(islice(free, table.count))
        if len(taken) < table.count:
            raise InputError(
                f"aggregator {table.id!r}: count is {table.count} but only {len(taken)} homes "
                "are left; lower it"
            )
        leaders |= dict.fromkeys(taken, table.id)
    return leaders


def _chain(name: str, parents: dict[str, str]) -> list[str]:
    """An aggregator and those above it."""
    chain: list[str] = []
    while name != UTILITY:
        if name not in parents:
            remedy = suggestion(name, [UTILITY, *parents])
            raise InputError(f"aggregator {chain[-1]!r}: there is no parent {name!r}; {remedy}")
        if name in chain:
            raise InputError(f"aggregator {name!r} is below itself; change a parent")
        if len(chain) == MAX_DEPTH:
            raise InputError(
                f"aggregator {chain[0]!r} is more than {MAX_DEPTH} tiers deep; change a parent"
            )
        chain.append(name)
        name = parents[name]
    return chain
