"""The layout of a site's folder."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.deployment.enrolment import Address, SiteName
from glucofed.errors import GlucofedError
from glucofed.utils.files import safe_name
from glucofed_client.storage.ledger import Ledger
from glucofed_client.storage.readings import PostedRecords
from glucofed_client.storage.store import SiteStore


class Membership(Settings):
    """site.json: the site's name, its coordinator's address, and how it reads its data."""

    format: Literal[1] = 1
    site: SiteName
    coordinator: Address
    data: Path
    timezone: str | None = None
    date_order: str | None = None
    units: str | None = None
    columns: dict[str, str] | None = None

    def read_options(self) -> dict[str, Any]:
        return self.model_dump(include={"timezone", "date_order", "units", "columns"})


@dataclass(frozen=True)
class SiteFolder:
    path: Path

    @property
    def membership_file(self) -> Path:
        return self.path / "site.json"

    @property
    def key_file(self) -> Path:
        return self.path / "site.key"

    @property
    def authority_file(self) -> Path:
        return self.path / "ca.crt"

    @property
    def policy_file(self) -> Path:
        return self.path / "policy.yaml"

    @property
    def failure_file(self) -> Path:
        return self.path / "last-failure.txt"

    @property
    def lock_file(self) -> Path:
        return self.path / "start.lock"

    @property
    def serve_lock_file(self) -> Path:
        return self.path / "serve.lock"

    @property
    def token_file(self) -> Path:
        return self.path / "token"

    @property
    def posted(self) -> PostedRecords:
        return PostedRecords(self.path / "readings.db")

    @property
    def global_model(self) -> Path:
        return self.path / "model"

    @property
    def personal_models(self) -> Path:
        return self.path / "patients"

    @property
    def model_histories(self) -> Path:
        return self.path / "history"

    @property
    def models_lock_file(self) -> Path:
        return self.path / "models.lock"

    @property
    def runs(self) -> Path:
        return self.path / "runs"

    @property
    def audit(self) -> AuditLog:
        return AuditLog(self.path)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.path / "ledger")

    def identity(self) -> EllipticCurvePrivateKey:
        return read_key(self.key_file)

    def personal_model(self, patient: str) -> Path:
        return self.personal_models / safe_name(patient)

    def masking_file(self, run: str) -> Path:
        return self.store(run).path / "masking.json"

    def noised_sum_file(self, run: str) -> Path:
        return self.store(run).path / "noised-sum.safetensors"

    def store(self, run: str) -> SiteStore:
        return SiteStore(self.runs / run)

    def check_outside(self, data: Path) -> None:
        if self.path.resolve().is_relative_to(data.resolve()):
            raise GlucofedError(
                f"{self.path} lies inside the data folder, and would be read as a patient. Give another --dir."
            )

    def membership(self) -> Membership:
        if not self.membership_file.is_file():
            raise GlucofedError(f"{self.path} is not a site's folder. Run `glucofed site join`, or give --dir.")
        return Membership.read_json(self.membership_file)


def read_key(file: Path) -> EllipticCurvePrivateKey:
    with suppress(OSError, ValueError, TypeError):
        if isinstance(key := load_ssh_private_key(file.read_bytes(), None), EllipticCurvePrivateKey):
            return key
    raise GlucofedError(
        f"Cannot read the site's key {file}. Restore it from a backup, or ask the coordinator to revoke this site and "
        "send a new invitation. Use that with `glucofed site join --replace`."
    )
