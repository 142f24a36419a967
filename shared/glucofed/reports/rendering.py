"""The templates' environment. Whatever goes into a page is escaped, so that a user's text stays text."""

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from glucofed.clinical.glycaemia import TARGETS
from glucofed.reports import phrases
from glucofed.reports.badges import badges, tonight_of
from glucofed.utils import notices

TEMPLATES = Environment(
    loader=PackageLoader("glucofed.reports"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= phrases.FILTERS
TEMPLATES.globals |= {
    "research_notice": notices.RESEARCH_NOTICE,
    "synthetic_notice": notices.SYNTHETIC_NOTICE,
    "starter_notice": notices.STARTER_NOTICE,
    "treated_notice": notices.TREATED_NOTICE,
    "badges": badges,
    "tonight_of": tonight_of,
    "targets": {target.figure: target for target in TARGETS},
    "shown_horizons": phrases.SHOWN_HORIZONS_MIN,
}


def with_templates_of(package: str) -> Environment:
    """Another package's pages can build on these."""
    return TEMPLATES.overlay(loader=ChoiceLoader([PackageLoader(package), PackageLoader("glucofed.reports")]))
