"""The certificate authority. Its certificates meet RFC 5280, which Python 3.13 enforces."""

import ipaddress
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gridparley.output_files import PRIVATE, PRIVATE_FOLDER, write_durably
from gridparley.provision.registry import Revocation
from protocol.common.errors import InputError

PEM = serialization.Encoding.PEM
AUTHORITY_LIFE = timedelta(days=20 * 365)
# A Raspberry Pi has no clock battery, and may start out behind.
BACKDATING = timedelta(days=30)

Key = ec.EllipticCurvePrivateKey


def ensure_key(path: Path) -> Key:
    """The key at `path`, which is made only if there is none."""
    if not path.exists():
        key = ec.generate_private_key(ec.SECP256R1())
        text = key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        write_durably(path, text, PRIVATE)
        return key
    try:
        stored = serialization.load_pem_private_key(path.read_bytes(), password=None)
    except (ValueError, TypeError):
        stored = None
    if not isinstance(stored, Key):
        raise InputError(f"{path} is not the key that provision wrote; restore it from a backup")
    return stored


@dataclass(frozen=True)
class Authority:
    """The installation's certificate authority (CA), which signs as of the time `now`."""

    key: Key
    certificate: x509.Certificate
    now: datetime

    @classmethod
    def create(cls, folder: Path, now: datetime) -> None:
        """Write a new CA certificate into the folder, with a new key if it has none."""
        folder.mkdir(mode=PRIVATE_FOLDER, exist_ok=True)
        key = ensure_key(folder / "ca.key")
        name = _name(f"gridparley CA {secrets.token_hex(4)}")
        certificate = (
            _builder(name, key, x509.random_serial_number(), now, now + AUTHORITY_LIFE)
            .issuer_name(name)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_usage(is_authority=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        write_durably(folder / "ca.crt", certificate.public_bytes(PEM))

    @classmethod
    def load(cls, folder: Path, now: datetime) -> Self:
        """Read the CA from its folder. Raises InputError if its two files do not match."""
        for path in (folder / "ca.key", folder / "ca.crt"):
            if not path.exists():
                raise InputError(f"{path} is missing; put it back, or restore it from a backup")
        key = ensure_key(folder / "ca.key")
        try:
            certificate = x509.load_pem_x509_certificate((folder / "ca.crt").read_bytes())
        except ValueError:
            certificate = None
        if certificate is None or certificate.public_key() != key.public_key():
            raise InputError(f"{folder}: ca.crt does not belong to ca.key; restore both")
        return cls(key, certificate, now)

    @property
    def pem(self) -> bytes:
        """The CA's certificate in PEM form."""
        return self.certificate.public_bytes(PEM)

    @property
    def expires(self) -> datetime:
        """When the CA's certificate ends."""
        return self.certificate.not_valid_after_utc

    def client_certificate(self, name: str, key: Key, serial: str, expires: datetime) -> bytes:
        """Sign a node's certificate, in PEM form. `serial` is hexadecimal."""
        builder = _builder(_name(name), key, int(serial, 16), self.now, expires)
        return self._sign(builder, ExtendedKeyUsageOID.CLIENT_AUTH)

    def broker_certificate(self, hosts: Sequence[str], key: Key) -> bytes:
        """Sign the broker's certificate for all its names and addresses, in PEM form."""
        name, serial = _name("gridparley broker"), x509.random_serial_number()
        builder = _builder(name, key, serial, self.now, self.expires)
        builder = builder.add_extension(_alternative_names(hosts), critical=False)
        return self._sign(builder, ExtendedKeyUsageOID.SERVER_AUTH)

    def revocation_list(self, revoked: Sequence[Revocation]) -> bytes:
        """Sign the revocation list, in PEM form.

        It lasts as long as the CA, because a broker with an outdated list admits no one.
        """
        entries = [
            x509.RevokedCertificateBuilder(int(serial, 16), revocation.at).build()
            for revocation in revoked
            for serial in revocation.serials
        ]
        return (
            x509.CertificateRevocationListBuilder(revoked_certificates=entries)
            .issuer_name(self.certificate.subject)
            .last_update(self.now - BACKDATING)
            .next_update(self.expires)
            .add_extension(self._key_identifier(), critical=False)
            .add_extension(x509.CRLNumber(len(revoked) + 1), critical=False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(PEM)
        )

    def _sign(self, builder: x509.CertificateBuilder, purpose: x509.ObjectIdentifier) -> bytes:
        """One purpose each, so that a home's key cannot pose as the broker."""
        return (
            builder.issuer_name(self.certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage(is_authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(self._key_identifier(), critical=False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(PEM)
        )

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _builder(
    subject: x509.Name, key: Key, serial: int, now: datetime, expires: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(serial)
        .not_valid_before(now - BACKDATING)
        .not_valid_after(expires)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _usage(*, is_authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _alternative_names(hosts: Sequence[str]) -> x509.SubjectAlternativeName:
    names: list[x509.GeneralName] = []
    for host in hosts:
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            names.append(x509.DNSName(host))
    return x509.SubjectAlternativeName(names)
