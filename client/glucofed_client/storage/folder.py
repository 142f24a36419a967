"""The layout of a site's folder."""

import re
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key
from pydantic import BeforeValidator

from glucofed.config.settings import Settings
from glucofed.deployment.audit import AuditLog
from glucofed.deployment.enrolment import Address, SiteName
from glucofed.errors import GlucofedError
from glucofed.records.attribute_table import AttributeTable, read_attributes
from glucofed.records.cohort import MAX_ID_CHARACTERS
from glucofed.records.options import ReadOptions
from glucofed.utils.files import locked, safe_name
from glucofed_client.policy import Policy
from glucofed_client.storage.access_log import AccessLog
from glucofed_client.storage.feed import FeedFolder
from glucofed_client.storage.forgotten import ForgottenPatients
from glucofed_client.storage.inventory import InventoryFile
from glucofed_client.storage.ledger import Ledger
from glucofed_client.storage.readings import PostedRecords
from glucofed_client.storage.results import Results
from glucofed_client.storage.review import LimitsFile, MarksFolder
from glucofed_client.storage.store import SiteStore
from glucofed_client.storage.summed import SummedFile
from glucofed_client.storage.tokens import TokenStore

# A request of a run may take long, and an erasure waits for its end.
ERASURE_WAIT_S = 3600


class DataSource(Settings):
    """Where a site's exports are, and how it reads them. A site that has joined no federation has it in source.json."""

    format: Literal[1] = 1
    data: Path
    timezone: str | None = None
    date_order: str | None = None
    units: str | None = None
    columns: dict[str, str] | None = None

    def read_options(self) -> ReadOptions:
        return ReadOptions.parse(self.timezone, self.date_order, self.units, self.columns)


class Membership(DataSource):
    """site.json: the site's name, its coordinator's address, and how it reads its data."""

    # Format 1 had no attributes. It is read as it is, and written as format 2.
    format: Annotated[Literal[2], BeforeValidator(lambda number: 2 if number == 1 else number)] = 2  # type: ignore[assignment]
    site: SiteName
    coordinator: Address
    attributes: Path | None = None

    def attribute_table(self) -> AttributeTable:
        """It is read anew each time, so an edit needs no restart."""
        try:
            return read_attributes(self.attributes) if self.attributes else AttributeTable({})
        except GlucofedError as error:
            remedy = "`glucofed site attributes` names another table of attributes, or removes it."
            raise GlucofedError(f"{error} {remedy}") from None


@dataclass(unsafe_hash=True)
class SiteFolder:
    path: Path

    def __post_init__(self) -> None:
        path = self.path
        self.membership_file = path / "site.json"
        self.source_file = path / "source.json"
        self.key_file = path / "site.key"
        self.authority_file = path / "ca.crt"
        self.policy_file = path / "policy.yaml"
        self.failure_file = path / "last-failure.txt"
        # It is touched whenever the coordinator answers `site start`.
        self.heartbeat_file = path / "heartbeat"
        self.unfinished_erasure_file = path / "erasure.unfinished"

        self.lock_file = path / "start.lock"
        self.serve_lock_file = path / "serve.lock"
        self.request_lock_file = path / "request.lock"
        self.erasure_lock_file = path / "erasure.lock"
        self.models_lock_file = path / "models.lock"

        self.global_model = path / "model"
        self.personal_models = path / "patients"
        self.model_histories = path / "history"
        self.export_cache = path / "cache"
        self.runs = path / "runs"

        self.audit = AuditLog(path)
        self.inventory = InventoryFile(path)
        self.ledger = Ledger(path / "ledger")
        self.results = Results(path / "results")
        self.tokens = TokenStore(path / "tokens.json", path / "token")
        self.summed = SummedFile(path / "summed.json", self.inventory)
        self.forgotten = ForgottenPatients(path / "forgotten.json", self.inventory)
        self.posted = PostedRecords(path / "readings.db", self.forgotten, self.inventory)
        self.review_limits = LimitsFile(path / "review-limits.json")
        self.reviewed = MarksFolder(path / "reviewed", self.forgotten)

    def exists(self) -> bool:
        """Whether a site has joined, been served, or been given a token or a feed here."""
        return self.has_started() or self.tokens.named_file.exists() or (self.path / "feeds").exists()

    def has_started(self) -> bool:
        """Whether a site has joined or been served here. A token or a feed may have made the folder by accident."""
        files = self.membership_file, self.source_file, self.posted.file, self.tokens.site_file
        return any(file.exists() for file in files)

    def erasing(self) -> AbstractContextManager[None]:
        """Held by an erasure, and by whatever must not see half of one."""
        return locked(self.erasure_lock_file, "An erasure or a backup is under way. Try again later.", ERASURE_WAIT_S)

    def feed(self, patient: str) -> FeedFolder:
        return FeedFolder(self.path / "feeds" / safe_name(patient))

    def feeds(self) -> list[FeedFolder]:
        return [FeedFolder(file.parent) for file in sorted(self.path.glob("feeds/[!.]*/documents.db"))]

    def access_log(self) -> closing[AccessLog]:
        return closing(AccessLog(self.path / "access.db", self.forgotten))

    def policy(self) -> Policy:
        """A site that has yet to join has no file."""
        return Policy.read(self.policy_file) if self.inventory.has(self.policy_file) else Policy.default()

    def source(self) -> DataSource | None:
        if self.membership_file.exists():
            return self.membership()
        return DataSource.read_json(self.source_file) if self.source_file.exists() else None

    def store_source(self, source: DataSource) -> None:
        if source != self.source():
            source.write_json(self.membership_file if isinstance(source, Membership) else self.source_file)

    def attributes(self) -> AttributeTable:
        source = self.source()
        return source.attribute_table() if isinstance(source, Membership) else AttributeTable({})

    def identity(self) -> EllipticCurvePrivateKey:
        return read_key(self.key_file)

    def personal_model(self, patient: str) -> Path:
        return self.personal_models / safe_name(patient)

    def personal_history(self, patient: str) -> Path:
        return self.model_histories / "patients" / safe_name(patient)

    def cached_export(self, patient: str) -> Path:
        return self.export_cache / f"{safe_name(patient)}.arrow"

    def model_folders(self, patient: str) -> list[Path]:
        """Those that exist."""
        return _existing(patient, [self.personal_model(patient), self.personal_history(patient)])

    def patient_folders(self, patient: str) -> list[Path]:
        """The same, and each run's snapshot of the patient, with its predictions."""
        in_runs = [SiteStore(run).patient(patient).path for run in self.runs.glob("*")]
        return self.model_folders(patient) + _existing(patient, in_runs)

    def patient_paths(self, patient: str) -> list[Path]:
        """The same, their exports as `site serve` has read them, and their marks in the review."""
        cached = [self.cached_export(patient).with_suffix(suffix) for suffix in (".arrow", ".safetensors")]
        return self.patient_folders(patient) + _existing(patient, [*cached, self.reviewed.file(patient)])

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


def check_id(patient: str) -> None:
    """Ids are percent-encoded in file names. As a second defence, an id that looks like a path is refused."""
    is_path = any(part in ("", ".", "..") for part in re.split(r"[/\\]", patient))
    if is_path or not patient.isprintable() or patient != patient.strip():
        raise GlucofedError("A patient's id cannot be a path, hold control characters, or begin or end with a space.")
    if len(safe_name(patient)) > MAX_ID_CHARACTERS:
        raise GlucofedError(f"A patient's id can have at most {MAX_ID_CHARACTERS} characters, once percent-encoded.")


def _existing(patient: str, paths: list[Path]) -> list[Path]:
    """An empty id would name the folder of all patients, and a very long one cannot name a folder."""
    return [path for path in paths if 0 < len(safe_name(patient)) <= MAX_ID_CHARACTERS and path.exists()]


def read_key(file: Path) -> EllipticCurvePrivateKey:
    with suppress(OSError, ValueError, TypeError):
        if isinstance(key := load_ssh_private_key(file.read_bytes(), None), EllipticCurvePrivateKey):
            return key
    raise GlucofedError(
        f"Cannot read the site's key {file}. Restore it from a backup, or ask the coordinator to revoke this site and "
        "send a new invitation. Use that with `glucofed site join --replace`."
    )
