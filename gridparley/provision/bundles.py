"""The folder that a node is given: its keys, and how to reach the broker.

Ids, hosts and prefixes hold no character that TOML would need escaped.
"""

from collections.abc import Mapping
from pathlib import Path

from gridparley.output_files import PRIVATE_FOLDER, write_durably
from gridparley.provision.authority import Authority, ensure_key
from gridparley.provision.changes import WATCH_SUFFIX
from gridparley.provision.registry import BrokerEntry, NodeEntry


def write_credentials(folder: Path, name: str, node: NodeEntry, authority: Authority) -> None:
    """Make a node's folder, with its keys, their certificates and the CA's certificate."""
    folder.mkdir(mode=PRIVATE_FOLDER)
    write_durably(folder / "ca.crt", authority.pem)
    identities = [("node", name, node.serial), ("watch", name + WATCH_SUFFIX, node.watch_serial)]
    for stem, identity, serial in identities:
        if serial:
            key = ensure_key(folder / f"{stem}.key")
            certificate = authority.client_certificate(identity, key, serial, node.expires)
            write_durably(folder / f"{stem}.crt", certificate)


def connection(name: str, node: NodeEntry, broker: BrokerEntry) -> str:
    """Return the text of a node's `connection.toml`."""
    lines = ["version = 1", f'id = "{name}"']
    if node.group:
        lines.append(f'group = "{node.group}"')
    lines += [
        "",
        "[broker]",
        f'url = "{broker.url}"',
        f'prefix = "{broker.prefix}"',
        'ca_file = "ca.crt"',
        'cert_file = "node.crt"',
        'key_file = "node.key"',
    ]
    if node.leads:
        lines += ['watch_cert_file = "watch.crt"', 'watch_key_file = "watch.key"']
    return "\n".join(lines) + "\n"


def enrolment(connection_kw: Mapping[str, float], nodes: Mapping[str, NodeEntry]) -> str:
    """Return the text of a leader's `enrolment.toml`.

    Only the members that it lists under `aggregators` may speak for several homes.
    """
    members = (f'"{name}" = {round(size_kw, 9)!r}\n' for name, size_kw in connection_kw.items())
    summing = ", ".join(f'"{name}"' for name in connection_kw if nodes[name].role != "home")
    return f"version = 1\naggregators = [{summing}]\n\n[connection_kw]\n" + "".join(members)
