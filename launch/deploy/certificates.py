"""A fleet's own certificate authority, for HTTP servers that have no public name."""

from __future__ import annotations

import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ...core.errors import InputError
from ...runtime.addresses import Endpoint
from ...runtime.files import replacing
from ...runtime.tls import ServerCertificate, read_certificate
from ...wire.keys import read_secret, write_secret
from .folder import FleetFolder

AUTHORITY_FILE = "ca.crt"
CERTIFICATE_FILE = "tls.crt"
KEY_FILE = "tls.key"

_AUTHORITY_KEY_FILE = "ca.key"  # with its certificate
_ISSUER = "Ambuswarm fleet"
_AUTHORITY_LIFE = timedelta(days=7300)
_SERVER_LIFE = timedelta(days=820)  # Apple's devices refuse more than 825
_RENEW_AHEAD = timedelta(days=180)
_CLOCK_ERROR = timedelta(days=1)
_PEM = serialization.Encoding.PEM


def has_certificate(bundle: Path) -> bool:
    return (bundle / CERTIFICATE_FILE).exists()


def has_users_own(bundle: Path) -> bool:
    """Whether the user put a certificate here. Raises `InputError` if it cannot be served."""
    if not has_certificate(bundle):
        return False
    issuer = read_certificate(bundle / CERTIFICATE_FILE).issuer.rfc4514_string()
    if issuer.startswith(f"CN={_ISSUER} "):
        return False
    ServerCertificate(bundle / CERTIFICATE_FILE, bundle / KEY_FILE)
    return True


def withdraw(bundle: Path) -> None:
    for name in (CERTIFICATE_FILE, KEY_FILE, AUTHORITY_FILE):
        (bundle / name).unlink(missing_ok=True)


class Authority:
    """Its key is made on first use and then kept, since phones and browsers come to trust it."""

    def __init__(self, fleet: FleetFolder) -> None:
        path = fleet.operator.folder / _AUTHORITY_KEY_FILE
        if not path.exists():
            write_secret(path, _new_authority())
        try:
            key = serialization.load_pem_private_key(read_secret(path), None)
        except InputError:
            raise
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        self._certificate = read_certificate(path)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise InputError(f"{path} is damaged. Restore it, or delete it for a new authority.")
        self._key = key

    def publish_in(self, folder: Path) -> None:
        _write_certificate(folder / AUTHORITY_FILE, self._certificate)

    def certify(self, bundle: Path, hosts: Iterable[str]) -> bool:
        """Issue a certificate if one is needed. True if an outdated one was replaced."""
        names = x509.SubjectAlternativeName(map(_general_name, dict.fromkeys(hosts)))
        self.publish_in(bundle)
        had_one = has_certificate(bundle)
        if had_one and self._is_current(read_certificate(bundle / CERTIFICATE_FILE), names):
            return False
        key = ec.generate_private_key(ec.SECP256R1())
        certificate = (
            _draft(_name(bundle.name), key, _SERVER_LIFE, is_authority=False)
            .issuer_name(self._certificate.subject)
            .add_extension(names, critical=False)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
                critical=False,
            )
            .sign(self._key, hashes.SHA256())
        )
        (bundle / CERTIFICATE_FILE).unlink(missing_ok=True)  # so that a crash leaves no odd pair
        write_secret(bundle / KEY_FILE, _key_text(key))
        _write_certificate(bundle / CERTIFICATE_FILE, certificate)
        return had_one

    def _is_current(self, held: x509.Certificate, names: x509.SubjectAlternativeName) -> bool:
        return (
            held.issuer == self._certificate.subject
            and names in [extension.value for extension in held.extensions]
            and held.not_valid_after_utc > datetime.now(UTC) + _RENEW_AHEAD
        )


def _new_authority() -> bytes:
    key, name = ec.generate_private_key(ec.SECP256R1()), _name(f"{_ISSUER} {secrets.token_hex(4)}")
    draft = _draft(name, key, _AUTHORITY_LIFE, is_authority=True).issuer_name(name)
    return _key_text(key) + draft.sign(key, hashes.SHA256()).public_bytes(_PEM)


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta, *, is_authority: bool
) -> x509.CertificateBuilder:
    start = datetime.now(UTC) - _CLOCK_ERROR
    usage = x509.KeyUsage(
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
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + life)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    ip = Endpoint(host, 0).ip
    return x509.IPAddress(ip) if ip else x509.DNSName(host.removesuffix(".").lower())


def _key_text(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _write_certificate(path: Path, certificate: x509.Certificate) -> None:
    with replacing(path) as draft:
        draft.write_bytes(certificate.public_bytes(_PEM))
        draft.chmod(0o644)
