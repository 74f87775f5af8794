"""Where a broker is, and how a node proves who it is."""

import os
import ssl
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from protocol.common.errors import InputError
from protocol.settings import Settings
from protocol.topics import DEFAULT_PREFIX, Topics

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(Settings):
    """A `[broker]` table. Credentials may also come from the environment; see `credentials`."""

    url: str
    prefix: str = DEFAULT_PREFIX
    username: str | None = None
    password: SecretStr | None = Field(default=None, exclude=True)
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    # A leader looks for another under this second identity, so as not to displace it.
    watch_cert_file: Path | None = None
    watch_key_file: Path | None = None
    keepalive_s: int = Field(default=30, ge=1, le=3600)

    @field_validator("url")
    @classmethod
    def _is_mqtt(cls, url: str) -> str:
        # The URL stays out of these messages, as it may hold a password.
        if "@" in url:
            raise ValueError(
                "a password in the URL would show in process lists; set GRIDPARLEY_USERNAME and "
                "GRIDPARLEY_PASSWORD (or GRIDPARLEY_PASSWORD_FILE) instead"
            )
        try:
            parts = urlsplit(url)
            if parts.scheme in _PORTS and parts.hostname and parts.port != 0:
                parts.hostname.encode("idna")
                return url
        except ValueError:
            pass
        raise ValueError("write the broker as mqtt://host:port or mqtts://host:port")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        try:
            Topics(self.prefix)
        except InputError as error:
            raise ValueError(f"prefix: {error}") from None
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise ValueError("certificates are given, so the url must begin with mqtts://")
        return self

    @property
    def uses_tls(self) -> bool:
        """Whether the URL begins with mqtts://."""
        return urlsplit(self.url).scheme == "mqtts"

    @property
    def host(self) -> str:
        """The broker's name or address."""
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        """The broker's TCP port: the URL's, or else the usual one of its scheme."""
        parts = urlsplit(self.url)
        return parts.port or _PORTS[parts.scheme]

    def as_watcher(self) -> Self:
        """Return these settings with a leader's second identity, if it has one."""
        if self.watch_cert_file is None:
            return self
        identity = {"cert_file": self.watch_cert_file, "key_file": self.watch_key_file}
        return self.model_copy(update=identity)

    def credentials(self, environment: str = "GRIDPARLEY") -> tuple[str | None, str | None]:
        """Return the user name and the password.

        They come from the table, or else from the variables that begin with `environment` and end
        with _USERNAME, _PASSWORD or _PASSWORD_FILE.
        """
        username = self.username or os.environ.get(f"{environment}_USERNAME")
        if self.password is not None:
            return username, self.password.get_secret_value()
        path = self.password_file or os.environ.get(f"{environment}_PASSWORD_FILE")
        if not path:
            return username, os.environ.get(f"{environment}_PASSWORD")
        try:
            return username, Path(path).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise InputError(f"{path}: cannot read the password file: {cause}") from None

    def tls_context(self) -> ssl.SSLContext | None:
        """Load the certificates, if TLS is used. Raises InputError if a file is unusable."""
        if not self.uses_tls:
            return None
        reading = f"{self.ca_file}"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file is not None:
                reading = f"{self.cert_file} with {self.key_file}"
                context.load_cert_chain(self.cert_file, self.key_file)
        except OSError as error:
            raise InputError(
                f"{reading}: cannot be used for TLS ({error.strerror}); "
                "check the paths under [broker], or copy the node's bundle again"
            ) from None
        return context
