"""Send a curtailment request to a running utility."""

from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

from pydantic import ValidationError

from gridparley.runtime.access import read_secret
from gridparley.services.utility.config import read_config
from gridparley.services.utility.curtailment import CurtailAnswer, CurtailRequest
from gridparley.services.utility.monitoring.client import address
from protocol.common.errors import InputError

_TIMEOUT_S = 30
_MOST_BYTES = 10_000_000


def send(
    request: CurtailRequest, config_path: Path | None, url: str | None, secret_file: Path | None
) -> CurtailAnswer:
    """Raises InputError if the utility cannot be reached, or refuses."""
    config = read_config(config_path) if config_path else None
    if secret_file is None:
        if config is None:
            raise InputError("give --config, or --secret-file with a copy of the utility's secret")
        if not (secret_file := config.secret_file).exists():
            raise InputError(f"there is no {secret_file}; the utility makes it when it is started")
    base = address(config, url)
    status, body = _post(f"{base}/curtail", request.model_dump_json(), read_secret(secret_file))
    if status in (HTTPStatus.BAD_REQUEST, HTTPStatus.TOO_MANY_REQUESTS):
        raise InputError(body.decode(errors="replace").strip()[:500])
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        raise InputError(f"{base} does not accept the secret in {secret_file}; copy it again")
    try:
        return CurtailAnswer.model_validate_json(body)
    except ValidationError:
        raise InputError(
            f"what answers at {base} is no gridparley utility of this version (HTTP {status})"
        ) from None


def _post(url: str, body: str, secret: str) -> tuple[int, bytes]:
    """With no proxy and no redirect, either of which would be shown the secret."""
    parts = urlsplit(url)
    connect = HTTPSConnection if parts.scheme == "https" else HTTPConnection
    headers = {"Authorization": f"Bearer {secret}", "Content-Type": "application/json"}
    try:
        with closing(connect(parts.netloc, timeout=_TIMEOUT_S)) as connection:
            connection.request("POST", parts.path, body, headers)
            response = connection.getresponse()
            return response.status, response.read(_MOST_BYTES)
    except (OSError, HTTPException) as error:
        raise InputError(
            f"{url} did not answer ({error}); see whether the utility runs, with gridparley status"
        ) from None
