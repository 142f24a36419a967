"""Writing today's safe values into a policy.yaml of an older format, with its comments kept."""

import re

import yaml

from glucofed.errors import GlucofedError
from glucofed.utils.files import write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.policy import FORMAT, RAISED, SITE_RESULTS, TOTAL_FLOOR, Policy, parsed, read_yaml
from glucofed_client.storage.folder import SiteFolder


def upgrade_policy(site: SiteFolder) -> None:
    """`Policy.read` raises the same values, so they hold even if the file cannot be written."""
    if not site.policy_file.exists():
        return
    new, old = Policy.read(site.policy_file), read_yaml(site.policy_file, Policy)
    if old.format == FORMAT:
        return
    changes = {key: getattr(new, key) for key in RAISED if getattr(old, key) != getattr(new, key)}
    changes["min_total_patients"] = new.min_total_patients
    listed = ", ".join(f"{key} is now {value}" for key, value in changes.items())
    LOGGER.warning("%s was of an older format. %s. Edit the file to go back.", site.policy_file, listed)
    try:
        write_text(site.policy_file, _rewritten(site.policy_file.read_bytes(), old, new))
    except OSError as error:
        LOGGER.warning(
            "The file cannot be changed (%s). To go back, also set its format to %d.", error.strerror, FORMAT
        )
    else:
        site.audit.record("policy raised", **changes)


def _rewritten(content: bytes, old: Policy, new: Policy) -> str:
    text = content.decode("utf-8-sig", "replace")
    for key in ("format", *RAISED):
        text = re.sub(rf"""^({key} *: *["']?)\d+""", rf"\g<1>{getattr(new, key)}", text, flags=re.MULTILINE)
    text = re.sub(r"^steps *: *\[[^]]*\]", f"steps: [{', '.join(new.steps)}]", text, flags=re.MULTILINE)
    if "min_total_patients" not in old.model_fields_set:
        text += f"\n{TOTAL_FLOOR}"
    if "share_site_results" not in old.model_fields_set:
        text += f"\n{SITE_RESULTS}"
    try:
        if parsed(text.encode(), Policy).model_dump() == new.model_dump():
            return text
    except (yaml.YAMLError, GlucofedError):
        pass
    # Its layout is not that of the initial file.
    return yaml.safe_dump(new.model_dump(mode="json"), sort_keys=False)
