"""What a hospital knows of its patients besides their records, such as their age and therapy."""

from collections.abc import Mapping

from glucofed.records.tables.table import header_key

# One patient's values by the key of their column. An unknown value is left out.
Attributes = Mapping[str, str]
SITE = "site"


def attribute_name(title: str) -> str:
    """The key of a column, from its title as a table or a request has it."""
    return header_key(title)


def level_key(attribute: str, value: str) -> str:
    """The same for all spellings of one value."""
    return header_key(value)
