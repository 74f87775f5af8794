"""Ask a utility how it is."""

from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import ValidationError

from gridparley.services.utility.config import (
    DEFAULT_PORT,
    UtilityConfig,
    UtilityHttpTable,
    read_config,
)
from gridparley.services.utility.monitoring.status import Down, NegotiationStatus, Up
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.download import download
from gridparley.services.utility.store import ServiceStore
from protocol.common.database import StoreError
from protocol.common.errors import InputError
from utility_node.store import UtilityStore

_TIMEOUT_S = 5
_EVERY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def ask(config_path: Path | None, url: str | None) -> Up | Down:
    """Ask at `url`, or else where the configuration listens, or else at the default address."""
    config = read_config(config_path) if config_path else None
    base = address(config, url)
    try:
        return Up.model_validate_json(download(f"{base}/status", {}, _TIMEOUT_S, direct=True).body)
    except ValidationError:
        problem = "what answers is no gridparley utility of this version"
    except InputError as error:
        problem = placeholders.shown(str(error), [])
    last = config and _last_stored(config.state_file, config.schedule.slot_minutes)
    return Down(problem=f"{base}: {problem}", last_negotiation=last)


def address(config: UtilityConfig | None, url: str | None) -> str:
    """Where a utility listens: at `url`, or else as configured, or else at the default."""
    return _base(url) if url else _own_base(config.http if config else UtilityHttpTable())


def _base(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url if "://" in url else f"http://{url}")
        is_plain = parts.hostname and parts.port != 0 and "@" not in parts.netloc
        if is_plain and parts.scheme in ("http", "https"):
            return parts.geturl().rstrip("/").removesuffix("/status")
    raise InputError(f"write --url like http://127.0.0.1:{DEFAULT_PORT}")


def _own_base(http: UtilityHttpTable) -> str:
    host = _EVERY_ADDRESS.get(http.host, http.host)
    return f"http://{f'[{host}]' if ':' in host else host}:{http.port}"


def _last_stored(path: Path, slot_minutes: int) -> NegotiationStatus | None:
    """None too if the file is absent, or another user's."""
    with suppress(StoreError), closing(UtilityStore(path, read_only=True)) as store:
        if (record := store.load()) and record.decision:
            return NegotiationStatus.of(
                record.decision, ServiceStore(store, slot_minutes).attempt(record)
            )
    return None
