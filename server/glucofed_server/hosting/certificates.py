"""The federation's own certificate authority, and the gateway's certificate."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from glucofed.deployment.enrolment import ip_address
from glucofed.errors import GlucofedError
from glucofed.utils.files import write_bytes
from glucofed_server.hosting.folder import CoordinatorFolder

AUTHORITY_LIFE = timedelta(days=3650)
# Certificates are backdated, so that a site with a slow clock gets an error about its clock, not the certificate.
BACKDATED = timedelta(days=1)

PrivateKey = ec.EllipticCurvePrivateKey


def make_authority_key(folder: CoordinatorFolder) -> None:
    write_bytes(folder.authority_key_file, _key_pem(ec.generate_private_key(ec.SECP384R1())))


def issue(folder: CoordinatorFolder, hosts: Sequence[str], life: timedelta) -> None:
    """Make a new server key and certificate. The renewed CA certificate keeps its key, so sites still trust it."""
    authority_key, server_key = _read_key(folder.authority_key_file), ec.generate_private_key(ec.SECP256R1())
    key_id = x509.SubjectKeyIdentifier.from_public_key(authority_key.public_key()).digest
    issuer = f"glucofed authority {key_id.hex()[:12]}"
    names = [x509.IPAddress(address) if (address := ip_address(host)) else x509.DNSName(host) for host in hosts]
    authority = (
        _builder(issuer, authority_key, issuer, authority_key, AUTHORITY_LIFE)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(signs_certificates=True), critical=True)
    )
    server = (
        _builder("glucofed coordinator", server_key, issuer, authority_key, life)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(_key_usage(signs_certificates=False), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
    )
    pems = [draft.sign(authority_key, hashes.SHA384()).public_bytes(Encoding.PEM) for draft in (authority, server)]
    write_bytes(folder.authority_file, pems[0])
    write_bytes(folder.server_file, _key_pem(server_key) + pems[1])


def expiry(folder: CoordinatorFolder) -> datetime:
    try:
        return x509.load_pem_x509_certificate(folder.server_file.read_bytes()).not_valid_after_utc
    except (OSError, ValueError):
        raise GlucofedError(f"{folder.server_file} is missing or damaged. Run `glucofed coordinator renew`.") from None


def _builder(
    subject: str, key: PrivateKey, issuer: str, issuer_key: PrivateKey, life: timedelta
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, subject)]))
        .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, issuer)]))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - BACKDATED)
        .not_valid_after(now + life)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), critical=False)
    )


def _key_usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _key_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _read_key(file: Path) -> PrivateKey:
    try:
        if isinstance(key := load_pem_private_key(file.read_bytes(), None), PrivateKey):
            return key
    except (OSError, ValueError, TypeError):
        pass
    raise GlucofedError(f"The authority's key {file} is missing or damaged. Restore it from a backup.")
