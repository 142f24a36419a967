"""Keys, certificates and tokens for a copy of the stored folders, each in the form that 0.1.0 wrote."""

import hashlib
import json
import secrets
from base64 import urlsafe_b64encode
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils, x25519
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from tests.release.editing import edit_json, execute

PLACEHOLDER = "made at test time"


def make_secrets(hub, sites):
    authority = _make_certificates(hub)
    for site in sites:
        key = ec.generate_private_key(ec.SECP384R1())
        _write_private(site / "site.key", key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption()))
        (site / "ca.crt").write_text(authority)
        public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        execute(hub / "state.db", "UPDATE sites SET public_key = ? WHERE name = ?", public, site.name)
        execute(hub / "state.db", "UPDATE invitations SET used_by = ? WHERE site = ?", public, site.name)
        for file in site.glob("runs/*/masking.json"):
            edit_json(file, **_masking_key(key, run=file.parent.name))
    for file in hub.parent.glob("*/token"):
        _write_private(file, f"glucofed1-{secrets.token_urlsafe(32)}\n".encode())
    for file in hub.glob("invitations/*.json"):
        token, expires = secrets.token_urlsafe(32), (datetime.now(UTC) + timedelta(days=1)).isoformat("T", "seconds")
        edit_json(file, token=token, expires=expires, authority=authority)
        row = (hashlib.sha256(token.encode()).hexdigest(), expires, json.loads(file.read_text())["site"])
        execute(hub / "state.db", "UPDATE invitations SET token_sha256 = ?, expires = ? WHERE site = ?", *row)


def remove_secrets(hub, sites):
    (hub / "ca.key").unlink()
    certificate = x509.load_pem_x509_certificate((hub / "server.pem").read_bytes())
    (hub / "server.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    execute(hub / "state.db", "UPDATE invitations SET token_sha256 = site")
    for file in (*hub.glob("invitations/*.json"), *hub.parent.glob("*/feeds/*/address.json")):
        edit_json(file, token=PLACEHOLDER)
    for site in sites:
        (site / "site.key").unlink()
        for file in site.glob("runs/*/masking.json"):
            edit_json(file, key=PLACEHOLDER, advert=PLACEHOLDER)
    for file in hub.parent.glob("*/token"):
        file.write_text(PLACEHOLDER)


def _make_certificates(hub):
    authority_key, server_key = ec.generate_private_key(ec.SECP384R1()), ec.generate_private_key(ec.SECP256R1())
    authority = _signed_anew(hub / "ca.crt", authority_key, authority_key)
    server = _signed_anew(hub / "server.pem", server_key, authority_key)
    for name, key, rest in (("ca.key", authority_key, b""), ("server.pem", server_key, server)):
        _write_private(hub / name, key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + rest)
    (hub / "ca.crt").write_bytes(authority)
    return authority.decode()


def _signed_anew(file, key, signer):
    """The stored certificate, for another key and from today."""
    old, start = x509.load_pem_x509_certificate(file.read_bytes()), datetime.now(UTC) - timedelta(days=1)
    draft = (
        x509.CertificateBuilder(old.issuer, old.subject, key.public_key(), old.serial_number)
        .not_valid_before(start)
        .not_valid_after(start + (old.not_valid_after_utc - old.not_valid_before_utc))
    )
    key_ids = (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    )
    for extension in old.extensions:
        value = next((each for each in key_ids if each.oid == extension.oid), extension.value)
        draft = draft.add_extension(value, extension.critical)
    return draft.sign(signer, hashes.SHA384()).public_bytes(Encoding.PEM)


def _masking_key(identity, run):
    """The advert is the site's public key, the run's public key, and the site's signature of that."""
    key = x25519.X25519PrivateKey.generate()
    public = key.public_key().public_bytes_raw()
    signature = identity.sign(b"glucofed masking key " + public + run.encode(), ec.ECDSA(hashes.SHA384()))
    point = identity.public_key().public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
    advert = point + public + b"".join(number.to_bytes(48) for number in utils.decode_dss_signature(signature))
    return {"key": urlsafe_b64encode(key.private_bytes_raw()).decode(), "advert": urlsafe_b64encode(advert).decode()}


def _write_private(file, content):
    file.write_bytes(content)
    file.chmod(0o600)
