"""A provisioning folder, changed so that a crash at any point loses nothing.

New keys wait in `.staging` until the registry is saved, which is the one step that decides.
All later steps follow from the registry, and the next run finishes any that were missed.
"""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from gridparley.output_files import PRIVATE_FOLDER, write_durably
from gridparley.provision import bundles, mosquitto
from gridparley.provision.authority import Authority, ensure_key
from gridparley.provision.changes import Changes, Request
from gridparley.provision.registry import Registry, read_registry
from protocol.common.errors import InputError

REGISTRY, STAGING = "registry.json", ".staging"
NODE_LIFE = timedelta(days=10 * 365)
_LOCK = ".lock"


@dataclass(frozen=True)
class ProvisionOutcome:
    """The registry after a run, and the ids of the nodes that gained and lost certificates."""

    registry: Registry
    issued: list[str]
    revoked: list[str]


def provision(folder: Path, request: Request) -> ProvisionOutcome:
    """Create or change the installation in `folder`. No key in use is ever overwritten."""
    folder = folder.resolve()
    now = datetime.now(UTC).replace(microsecond=0)
    if not str(folder).isprintable():
        raise InputError(f"Mosquitto cannot be given the path {str(folder)!r}; choose another")
    try:
        if not folder.exists():
            Changes(Registry.empty(), now, now).apply(
                request
            )  # a bad request leaves no folder behind
            folder.mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)
        _check_is_ours(folder)
        with _locked(folder):
            return _provision(folder, request, now)
    except OSError as error:
        raise InputError(
            f"{error.filename or folder}: {error.strerror}; put that right and run the same "
            "command again. No key was lost"
        ) from None


def _check_is_ours(folder: Path) -> None:
    names = {path.name for path in folder.iterdir() if not path.name.startswith(".")}
    if REGISTRY not in names and names - {"ca", "lost+found"}:
        raise InputError(
            f"{folder} is not empty and has no {REGISTRY}; choose a new folder, "
            "or restore that file from a backup"
        )


def _provision(folder: Path, request: Request, now: datetime) -> ProvisionOutcome:
    is_new = not (folder / REGISTRY).exists()
    registry = Registry.empty() if is_new else read_registry(folder / REGISTRY)
    if is_new and not (folder / "ca" / "ca.crt").exists():
        Authority.create(folder / "ca", now)
    authority = Authority.load(folder / "ca", now)
    _settle_bundles(folder, registry)

    changes = Changes(registry, now, expires=min(now + NODE_LIFE, authority.expires))
    changes.apply(request)
    _stage(folder, changes, authority)
    write_durably(folder / REGISTRY, registry.model_dump_json(indent=1, exclude_none=True) + "\n")

    _settle_bundles(folder, registry)
    _write_broker(folder / "broker", registry, authority)
    _write_node_settings(folder / "nodes", registry)
    return ProvisionOutcome(registry, changes.issued, changes.revoked)


def _stage(folder: Path, changes: Changes, authority: Authority) -> None:
    for name in set(changes.issued) - set(changes.revoked):
        if (folder / "nodes" / name).exists():
            raise InputError(
                f"{folder / 'nodes' / name} exists but is not in {REGISTRY}; "
                "move it away, or restore the newer registry"
            )
    (folder / STAGING).mkdir(mode=PRIVATE_FOLDER)
    for name in changes.issued:
        node = changes.registry.nodes[name]
        bundles.write_credentials(folder / STAGING / node.serial, name, node, authority)


def _settle_bundles(folder: Path, registry: Registry) -> None:
    """Move revoked bundles out of `nodes`, and staged ones in."""
    nodes, staging = folder / "nodes", folder / STAGING
    if not staging.exists():
        return
    latest = {revocation.id: revocation for revocation in registry.revoked}
    for name, revocation in latest.items():
        successor = registry.nodes.get(name)
        kept = folder / "revoked" / f"{name}-{revocation.serials[0][:8]}"
        is_outdated = successor is None or (staging / successor.serial).exists()
        if is_outdated and (nodes / name).exists() and not kept.exists():
            kept.parent.mkdir(mode=PRIVATE_FOLDER, exist_ok=True)
            (nodes / name).rename(kept)
    for name, node in registry.nodes.items():
        if (staging / node.serial).exists():
            nodes.mkdir(exist_ok=True)
            (staging / node.serial).rename(nodes / name)
    shutil.rmtree(staging)  # what is left was never enrolled


def _write_broker(folder: Path, registry: Registry, authority: Authority) -> None:
    broker = registry.broker
    for path in (folder, folder / "state", folder / "conf.d"):
        path.mkdir(exist_ok=True)
    write_durably(folder / "acl", mosquitto.access_list(registry))
    write_durably(folder / "crl.pem", authority.revocation_list(registry.revoked))
    write_durably(folder / "ca.crt", authority.pem)
    key = ensure_key(folder / "broker.key")
    write_durably(folder / "broker.crt", authority.broker_certificate(broker.hosts, key))
    # In place, only the key's owner can read it. Mosquitto changes user only when root starts it.
    is_roots = sys.platform != "win32" and (folder / "broker.key").stat().st_uid == 0
    user = "root" if is_roots and not broker.installed_at else None
    text = mosquitto.configuration(broker, broker.installed_at or str(folder), user)
    write_durably(folder / "mosquitto.conf", text)


def _write_node_settings(folder: Path, registry: Registry) -> None:
    """A home's bundle that was handed over and deleted here is not made again."""
    for name, members in registry.enrolments().items():
        (folder / name).mkdir(mode=PRIVATE_FOLDER, parents=True, exist_ok=True)
        write_durably(folder / name / "enrolment.toml", bundles.enrolment(members, registry.nodes))
    for name, node in registry.nodes.items():
        if (folder / name).exists():
            text = bundles.connection(name, node, registry.broker)
            write_durably(folder / name / "connection.toml", text)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait for any other run on this folder. The lock ends with its process."""
    with (folder / _LOCK).open("a") as file:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_LOCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield
