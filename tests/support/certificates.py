"""Certificates that end when a test wants them to."""

from datetime import UTC, datetime

from gridparley.provision.authority import Authority, ensure_key


def reissued(pilot, name, expires):
    bundle = pilot / "nodes" / name
    authority = Authority.load(pilot / "ca", datetime.now(UTC))
    pem = authority.client_certificate(name, ensure_key(bundle / "node.key"), "abc", expires)
    (bundle / "node.crt").write_bytes(pem)
    return bundle
