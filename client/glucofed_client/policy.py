"""policy.yaml: which requests a site will answer. The coordinator cannot change it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from textwrap import fill
from typing import Annotated, Any, Literal, Self, TypeVar

import yaml
from pydantic import AfterValidator, BeforeValidator, Field

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.models.networks.device import Device
from glucofed.models.provenance import Delta
from glucofed.models.registry import model_names
from glucofed.privacy.identity import FINGERPRINT_PATTERN
from glucofed.privacy.masking import MAX_GROUP
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.kinds import KINDS
from glucofed.protocol.requests.base import MAX_MESSAGE_BYTES, Request
from glucofed.protocol.requests.fitting import Train
from glucofed.strategies.registry import WITH_CLIENT_PART, strategy_names

Kind = TypeVar("Kind", bound=Settings)

FORMAT = 3
STEPS = tuple(step for step, kind in KINDS.items() if not kind.is_supporting)
# A file of an older format that still has an old initial value gets today's.
RAISED = {"min_patients": (2, 5), "min_masking_peers": (0, 1)}
# In an older format, these steps were allowed along with the others.
IMPLIED_STEPS = {
    "validate": {"train"},
    "gradient": {"train", "statistics"},
    "compare": {"evaluate"},
    "score": {"evaluate"},
}
# For sites whose records are all in the hands of one person anyway.
NO_FLOORS = {"min_patients": 1, "min_total_patients": 1, "min_masking_peers": 0}
TOTAL_FLOOR = """\
# Model weights and regression statistics leave without noise only into a total over this many patients of all sites.
# With two sites, each can subtract its own part, so this site must have that many itself.
min_total_patients: 50
"""
SITE_RESULTS = """\
# Whether results for this site alone may leave: its row in a table by site, or its scores if it is the only one that
# is held out. Tables over several sites need only `describe` and `groups` among the steps.
share_site_results: false
"""
DEFAULT_POLICY = f"""\
# This file sets which requests from the coordinator this site will answer. The coordinator cannot change it.
# Your changes apply from the next request. If this file cannot be read, the site refuses every request.
format: {FORMAT}

# What the site does with a model that a run delivers. With `better`, it uses the model only where that beats the one
# in use, on the patient's own recent data. With `manual`, it waits for `glucofed site adopt`. `always` takes any model.
adopt: better

# The models that the site will train, the strategies whose client's part it will run, and the kinds of request that it
# will answer. The lists are fixed: add by hand what comes with a later version of glucofed, or with another package.
models: [{fill(", ".join(model_names(with_plugins=False)), 110, subsequent_indent="  ")}]
strategies: [{", ".join(WITH_CLIENT_PART)}]
steps: [{", ".join(STEPS)}]

# The site sends only sums: numbers added up over its patients. It refuses to send a sum over fewer patients than
# this. Two of its sums without noise never differ in fewer people either: others sit out to make it so.
min_patients: 5
{TOTAL_FLOOR}\
{SITE_RESULTS}\
# The ids of patients who must not take part, as `glucofed site check` lists them. They get no personal model,
# and lose any that they have. They stay on the ward page. To erase a patient, run `glucofed site forget`.
excluded_patients: []

# The site requires secure aggregation with at least this many other sites, so that the coordinator sees only the total
# over the sites. With 1, a sum with noise may also leave alone. With 0, the coordinator may see this site's exact sum.
min_masking_peers: 1
# The key fingerprints of the sites that you trust. `glucofed site check` shows each site its own. If you list any,
# the site requires secure aggregation, and refuses it if a site that is not listed takes part. It then also shares the
# noise of differential privacy with them. Otherwise it adds all the noise itself.
pinned_peers: []
# Set max_epsilon to a number to require differential privacy, which adds random noise to every sum. The number is the
# privacy budget for all runs with noise together, calculated at this delta. Smaller values protect patients more.
# The site refuses a run that would exceed the budget.
max_epsilon: null
delta: 1.0e-5

# The site refuses a request larger than this many MB.
max_request_mb: 16
# The site refuses a request for more training batches per patient than this.
max_batches: 2000
# The site stops working on a request after this many seconds.
max_seconds: 1800
# The number of CPU threads for training. Restart `glucofed site start` to apply a change.
threads: 1
# Where networks train: cpu, cuda, or auto for a GPU if there is one.
device: cpu
"""


def _among(names: Callable[[], Sequence[str]]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in (known := names()):
            raise ValueError(suggest(name, known).removesuffix("."))
        return name

    return AfterValidator(check)


def _null_as_none(text: object) -> object:
    return None if text == "null" else text


class Policy(Settings):
    format: int = Field(ge=1, le=FORMAT)
    # Format 2 added these three keys.
    adopt: Literal["better", "manual", "always"] = "better"
    strategies: tuple[Annotated[str, _among(strategy_names)], ...] = WITH_CLIENT_PART
    device: Device = "cpu"
    models: tuple[Annotated[str, _among(model_names)], ...]
    steps: tuple[Annotated[str, _among(lambda: STEPS)], ...]
    min_patients: int = Field(ge=1)
    # Format 3 added these two.
    min_total_patients: int = Field(default=50, ge=1)
    share_site_results: bool = False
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
            return read_yaml(file, cls).raised()
        except GlucofedError as error:
            raise GlucofedError(f"{error} The site refuses all requests until this is fixed.") from None

    @classmethod
    def default(cls) -> Self:
        return parsed(DEFAULT_POLICY.encode(), cls)

    def raised(self) -> Self:
        if self.format == FORMAT:
            return self
        changes = {key: new for key, (old, new) in RAISED.items() if getattr(self, key) == old}
        implied = [step for step, by in IMPLIED_STEPS.items() if by & {*self.steps} and step not in self.steps]
        return self.model_copy(update={"format": FORMAT, "steps": (*self.steps, *implied), **changes})

    def check_size(self, size_bytes: int) -> None:
        if size_bytes > self.max_request_mb * 2**20:
            raise RefusalError(Fault.TOO_LARGE, f"it has {size_bytes / 2**20:.2f} MB, over max_request_mb.")

    def check_request(self, request: Request) -> None:
        for spec in request.models():
            # Persistence is part of every evaluation, and stands in where a request needs no model.
            if spec.name not in (*self.models, "persistence"):
                raise RefusalError(Fault.MODEL_NOT_ALLOWED, f"{spec.name[:40]!r} is not among the policy's models.")
        strategy = request.strategy if isinstance(request, Train) else None
        if strategy and (name := str(strategy.get("name"))) not in self.strategies:
            raise RefusalError(Fault.STRATEGY_NOT_ALLOWED, f"{name[:40]!r} is not among the policy's strategies.")
        if request.policy_step not in (*self.steps, None):
            raise RefusalError(Fault.STEP_NOT_ALLOWED, f"'{request.policy_step}' is not among the policy's steps.")

    def check_work(self, batches: int) -> None:
        if batches > self.max_batches:
            raise RefusalError(Fault.OVER_COMPUTE_LIMIT, f"it asks for {batches} batches, over max_batches.")

    def check_peers(self, fingerprints: Sequence[str], has_noise: bool, is_table: bool = False) -> None:
        """`fingerprints` are those of the other sites in secure aggregation. An unmasked sum has none."""
        needed = 0 if has_noise and self.min_masking_peers == 1 else self.min_masking_peers
        if is_table and not fingerprints:
            self.check_site_result()
        elif len(fingerprints) < max(needed, bool(self.pinned_peers)):
            raise RefusalError(
                Fault.TOO_FEW_PEERS,
                f"the policy requires secure aggregation with more than {len(fingerprints)} other sites.",
            )
        if self.pinned_peers and (strangers := sorted({*fingerprints} - {*self.pinned_peers})):
            raise RefusalError(Fault.UNPINNED_PEER, f"pinned_peers lacks {', '.join(strangers)}.")

    def check_site_result(self) -> None:
        if not self.share_site_results:
            raise RefusalError(
                Fault.SITE_RESULT, "it would reveal a result for this site, and share_site_results is off."
            )

    def check_patients(self, count: int) -> None:
        if count < self.min_patients:
            raise RefusalError(
                Fault.TOO_FEW_PATIENTS,
                f"the site has {count} usable patients, and min_patients is {self.min_patients}.",
            )

    def check_total(self, own: int, others: Sequence[int]) -> None:
        """`others` are the counts of the other sites in the sum. If there is just one, it can subtract its part."""
        total = own + (sum(others) if sum(map(bool, others)) > 1 else 0)
        if total < self.min_total_patients:
            raise RefusalError(
                Fault.BELOW_FLOOR,
                f"its weights would hide among {total} patients, and min_total_patients is {self.min_total_patients}.",
            )


def read_yaml(file: Path, kind: type[Kind]) -> Kind:
    try:
        return parsed(file.read_bytes(), kind)
    except (OSError, yaml.YAMLError, GlucofedError) as error:
        cause = " ".join(str(error).split())
        cause += ". Save it as UTF-8." if isinstance(error, yaml.reader.ReaderError) else ""
        raise GlucofedError(f"Cannot use {file}: {cause}") from None


@lru_cache(maxsize=64)
def parsed(content: bytes, kind: Any) -> Any:
    """The file is read for every request, and seldom changes."""
    return kind.checked(yaml.load(content, _TextLoader))


class _TextLoader(yaml.BaseLoader):
    """Every value stays text, so the id 0012 does not become 10. A key given twice is a mistake, not a change."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [str(key.value) for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise yaml.YAMLError(f"'{twice[0]}' is given twice.")
        return super().construct_mapping(node, deep)
