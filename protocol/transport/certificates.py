"""When a certificate ends, and what a failure of TLS means, in plain words."""

import base64
import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path

WARNING_AHEAD = timedelta(days=30)
_RENEW = "give it a new bundle, from `gridparley provision FOLDER --replace ID`"
_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----([^-]+)-----END")
# RFC 5280's Validity, in DER: a sequence of two times. The library `cryptography` would read it
# too, but would take a tenth of a home's memory.
_TIME = rb"(?:\x17\x0d|\x18\x0f)(\d{12}|\d{14})Z"
_VALIDITY = re.compile(rb"\x30[\x1e\x20\x22]" + _TIME + _TIME)
_CAUSES = {
    "alert certificate revoked": f"the broker has revoked this node's certificate; {_RENEW}",
    "alert certificate expired": f"the broker finds this node's certificate expired; {_RENEW}",
    "alert unknown ca": f"this node's certificate is from another installation; {_RENEW}",
    "alert certificate required": "the broker wants a certificate; give this node its bundle",
    "certificate has expired": "the broker's certificate has expired, or this clock is far ahead",
    "certificate is not yet valid": "the broker's certificate is not valid yet; set this clock",
}


@lru_cache(maxsize=8)
def expiry_of(cert_file: Path | None) -> datetime | None:
    """Return when the first certificate in a PEM file ends, or None if that cannot be read.

    The answer is kept, because a running node goes on with the certificate that it first loaded.
    """
    try:
        pem = _PEM.search(cert_file.read_bytes()) if cert_file else None
        validity = _VALIDITY.search(base64.b64decode(pem[1])) if pem else None
        if validity is None:
            return None
        digits = validity[2].decode()
        century = "" if len(digits) == 14 else "20" if digits < "50" else "19"
        return datetime.strptime(century + digits, "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    except (OSError, ValueError):
        return None


def expiry_warning(cert_file: Path | None, ahead: timedelta = WARNING_AHEAD) -> str | None:
    """Say so if the certificate has ended, or ends within the time `ahead`."""
    expires, now = expiry_of(cert_file), datetime.now(UTC)
    if expires is None or expires > now + ahead:
        return None
    verb = "expired" if expires <= now else "expires"
    return f"this node's certificate {verb} on {expires:%Y-%m-%d}; {_RENEW}"


def explained(error: str, cert_file: Path | None) -> str:
    """Return the cause of a failed connection: in plain words if a certificate is to blame."""
    cause = next((cause for mark, cause in _CAUSES.items() if mark in error.lower()), error)
    return expiry_warning(cert_file, ahead=timedelta()) or cause
