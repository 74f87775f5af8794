"""gridparley provision"""

import ipaddress
import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from gridparley.formatting import some
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.provision.registry import Role
    from gridparley.provision.site import ProvisionOutcome

NAMES_SHOWN = 8
_USUAL_FILE_LIMIT, _SPARE_FILES = 1024, 100
Names = list[str] | None


def command(
    folder: Annotated[Path, Argument(help="Where the keys are kept. Made if it is missing.")],
    home: Annotated[Names, Option(metavar="ID", help="Add a home. Repeatable.")] = None,
    homes: Annotated[int, Option(metavar="N", help="Add home-1 to home-N (or GROUP-N).")] = 0,
    aggregator: Annotated[
        Names, Option(metavar="ID", help="Add an aggregator, and the group of its name.")
    ] = None,
    fleet: Annotated[
        Names,
        Option(metavar="ID=HOMES", help="Add a `gridparley fleet` of so many homes. Repeatable."),
    ] = None,
    scenario: Annotated[
        Path | None, Option(metavar="FILE", help="Add all its homes and aggregators, as nested.")
    ] = None,
    group: Annotated[
        str | None, Option(metavar="ID", help="The aggregator they answer. Default: the utility.")
    ] = None,
    connection_kw: Annotated[
        float | None,
        Option(metavar="KW", help="Their size. Default: 25, or an aggregator's members' sum."),
    ] = None,
    revoke: Annotated[Names, Option(metavar="ID", help="Shut a node out. Repeatable.")] = None,
    replace: Annotated[
        Names, Option(metavar="ID", help="Revoke a node's keys and give it new ones.")
    ] = None,
    host: Annotated[
        Names,
        Option(metavar="NAME", help="The broker's names and addresses; nodes use the first."),
    ] = None,
    port: Annotated[int | None, Option(help="The broker's port. At first: 8883.")] = None,
    listen: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where the broker listens. At first: 127.0.0.1.")
    ] = None,
    prefix: Annotated[str | None, Option(help="The topics' root. At first: gridparley.")] = None,
    broker_dir: Annotated[
        str | None, Option(metavar="PATH", help="Where you will copy the broker's folder to.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Make certificates, a Mosquitto configuration and a bundle for each node.

    Run it again on the same folder to add or revoke nodes. What you leave out stays as it is.

    Example: gridparley provision pilot --home elm-12 --home oak-3
    """
    from gridparley.provision.changes import Request
    from gridparley.provision.site import provision

    request = Request(
        homes=home or (),
        numbered_homes=homes,
        aggregators=aggregator or (),
        fleets=dict(map(_fleet, fleet or ())),
        tree=_tree(scenario) if scenario else (),
        group=group,
        connection_kw=connection_kw,
        revoke=revoke or (),
        replace=replace or (),
        hosts=host or None,
        port=port,
        listen=listen,
        prefix=prefix,
        installed_at=broker_dir,
    )
    outcome = provision(folder, request)
    if as_json:
        typer.echo(json.dumps(_summary(folder, outcome)))
    else:
        typer.echo("\n".join([*_report(folder, outcome), *_next_steps(folder, outcome)]))


def _fleet(text: str) -> tuple[str, int]:
    if (match := re.fullmatch(r"(.+)=([0-9]{1,9})", text)) is None:
        raise InputError(f"--fleet {text!r}: write the id and its homes, such as shard-1=500")
    return match[1], int(match[2])


def _tree(path: Path) -> list[tuple[str, "Role", str]]:
    from graphlib import TopologicalSorter

    from gridparley.scenario.resolve import load_scenario

    scenario = load_scenario(path)
    parents = {tier.id: tier.parent for tier in scenario.tiers}
    order = TopologicalSorter({name: [parent] for name, parent in parents.items()}).static_order()
    return [
        *((name, "aggregator", parents[name]) for name in order if name in parents),
        *((name, "home", leader) for name, leader in scenario.leaders.items()),
    ]


def _summary(folder: Path, outcome: "ProvisionOutcome") -> dict[str, object]:
    registry = outcome.registry
    enrolments = registry.enrolments()
    return {
        "version": 1,
        "url": registry.broker.url,
        "broker_config": str(folder / "broker" / "mosquitto.conf"),
        "issued": outcome.issued,
        "revoked": outcome.revoked,
        "nodes": {
            name: {
                "role": node.role,
                "group": node.group,
                "connection_kw": enrolments[node.group][name] if node.group else None,
                "expires": node.expires.isoformat(),
                "bundle": str(folder / "nodes" / name),
            }
            for name, node in registry.nodes.items()
        },
    }


def _report(folder: Path, outcome: "ProvisionOutcome") -> Iterator[str]:
    broker = outcome.registry.broker
    roles = Counter(node.role for node in outcome.registry.nodes.values())
    yield f"Broker: {broker.url}, listening on {broker.listen}"
    fleets = f"{roles['fleet']} fleet(s), " if roles["fleet"] else ""
    yield (
        f"Enrolled: {roles['home']} home(s), {roles['aggregator']} aggregator(s), "
        f"{fleets}the utility"
    )
    if outcome.revoked:
        yield f"Revoked: {some(outcome.revoked, NAMES_SHOWN)}"
    if outcome.issued:
        yield f"New bundles in {folder / 'nodes'}: {some(outcome.issued, NAMES_SHOWN)}"


def _next_steps(folder: Path, outcome: "ProvisionOutcome") -> Iterator[str]:
    broker = outcome.registry.broker
    yield ""
    if ipaddress.ip_address(broker.listen).is_loopback:
        yield "Only this machine can connect. For others, give --host NAME --listen 0.0.0.0."
    elif broker.hosts[0] in ("127.0.0.1", "localhost", "::1"):
        yield "The bundles point at loopback. For other machines, give --host NAME."
    if broker.installed_at:
        yield f"Copy {folder / 'broker'} to {broker.installed_at}, owned by the user mosquitto."
    config = Path(broker.installed_at or folder / "broker") / "mosquitto.conf"
    yield f"Start or restart the broker: mosquitto -c {shlex.quote(str(config))}"
    if (files := len(outcome.registry.nodes) + _SPARE_FILES) > _USUAL_FILE_LIMIT:
        yield (
            f"It needs {files} open files: run `ulimit -n {files}` first, or under systemd use "
            "deploy/systemd/mosquitto-gridparley.conf."
        )
    if outcome.revoked:
        yield "Revoked keys work until you do."
    if outcome.issued or outcome.revoked:
        yield "Give each node its bundle, and each leader its new enrolment.toml."
