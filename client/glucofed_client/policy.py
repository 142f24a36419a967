"""policy.yaml: what a site will do for its coordinator. Nothing on the wire can change it."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from textwrap import fill
from typing import Annotated, Any, Self

import yaml
from pydantic import AfterValidator, BeforeValidator, Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.evaluation.metrics import Delta
from glucofed.models.base import Forecaster
from glucofed.models.registry import model_names
from glucofed.privacy.identity import FINGERPRINT_PATTERN
from glucofed.privacy.masking import MAX_GROUP
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests import STEPS, Request
from glucofed.protocol.wire import MAX_MESSAGE_BYTES

FIRST_POLICY = f"""\
# What this site will do for its coordinator. A change holds from the next request.
format: 1

models: [{fill(", ".join(model_names()), 110, subsequent_indent="  ")}]
steps: [{", ".join(STEPS)}]

# No sum over fewer patients leaves the site. The sum over one patient would be that patient's own figures.
min_patients: 2
# Ids as `glucofed site check` lists them. They take no part, and get no model.
excluded_patients: []

# With 1 or more, the site demands masking: a sum leaves it only masked, among at least so many other sites.
min_masking_peers: 0
# Fingerprints, as `glucofed site check` shows them at each peer. With any, the site masks among those sites alone.
pinned_peers: []
# With a number, the site demands differential privacy, and refuses a run that would take its ledger past this budget.
max_epsilon: null
delta: 1.0e-5

max_request_mb: 16
max_batches: 2000  # of training, for one patient in one request
max_seconds: 1800  # for one request
threads: 1  # holds from the next start
"""


def _among(known: list[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in known:
            raise ValueError(suggest(name, known).removesuffix("."))
        return name

    return AfterValidator(check)


def _null_as_none(text: object) -> object:
    return None if text == "null" else text


class Policy(Settings):
    format: int = Field(ge=1, le=1)
    models: tuple[Annotated[str, _among(model_names())], ...]
    steps: tuple[Annotated[str, _among(list(STEPS))], ...]
    min_patients: int = Field(ge=1)
    excluded_patients: tuple[str, ...]
    min_masking_peers: int = Field(ge=0, lt=MAX_GROUP)
    pinned_peers: tuple[Annotated[str, Field(pattern=FINGERPRINT_PATTERN)], ...]
    max_epsilon: Annotated[Annotated[float, Field(ge=0)] | None, BeforeValidator(_null_as_none)]
    delta: Delta
    max_request_mb: float = Field(gt=0, le=MAX_MESSAGE_BYTES >> 20)
    max_batches: int = Field(ge=0)
    max_seconds: float = Field(gt=0, le=7 * 86_400)
    threads: int = Field(ge=1, le=1024)

    @classmethod
    def read(cls, file: Path) -> Self:
        try:
            return cls.checked(_parsed(file.read_bytes()))
        except (OSError, yaml.YAMLError, GlucofedError) as error:
            cause = " ".join(str(error).split())
            cause += ". Save it as UTF-8." if isinstance(error, yaml.reader.ReaderError) else ""
            raise GlucofedError(f"Cannot use {file}: {cause} Until it is mended, the site refuses all.") from None

    @classmethod
    def first(cls) -> Self:
        return cls.checked(_parsed(FIRST_POLICY.encode()))

    def check_size(self, size_bytes: int) -> None:
        if size_bytes > self.max_request_mb * 2**20:
            raise RefusalError(Fault.TOO_LARGE, f"it has {size_bytes / 2**20:.2f} MB, over max_request_mb.")

    def check_request(self, request: Request) -> None:
        if request.step in STEPS and request.step not in self.steps:
            raise RefusalError(Fault.STEP_NOT_ALLOWED, f"the policy's steps lack '{request.step}'.")
        for spec in request.model.family():
            if spec.name not in self.models:
                raise RefusalError(Fault.MODEL_NOT_ALLOWED, f"the policy's models lack {spec.name[:40]!r}.")

    def check_work(self, model: Forecaster) -> None:
        if (batches := max(each.batches_per_request() for each in model.family())) > self.max_batches:
            raise RefusalError(Fault.OVER_COMPUTE_LIMIT, f"it asks for {batches} batches, over max_batches.")

    def check_peers(self, fingerprints: Sequence[str]) -> None:
        """Of the other sites among which a sum would be masked."""
        if len(fingerprints) < max(self.min_masking_peers, bool(self.pinned_peers)):
            raise RefusalError(Fault.TOO_FEW_PEERS, f"it is masked among {len(fingerprints)} other sites, too few.")
        if self.pinned_peers and (strangers := sorted({*fingerprints} - {*self.pinned_peers})):
            raise RefusalError(Fault.UNPINNED_PEER, f"pinned_peers lacks {', '.join(strangers)}.")

    def check_patients(self, count: int) -> None:
        if count < self.min_patients:
            raise RefusalError(Fault.TOO_FEW_PATIENTS, f"{count} usable, and min_patients is {self.min_patients}.")


@lru_cache(maxsize=4)
def _parsed(content: bytes) -> Any:
    """The file is read for every request, and seldom changes."""
    return yaml.load(content, _TextLoader)


class _TextLoader(yaml.BaseLoader):
    """Every value stays text, so the id 0012 does not become 10. A key given twice is a mistake, not a change."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"'{twice[0]}' is given twice.")
        return super().construct_mapping(node, deep)
