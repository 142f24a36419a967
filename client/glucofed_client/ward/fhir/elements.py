"""Looking into submitted JSON, in which any element may be missing or of the wrong type."""

from typing import Any

from glucofed.errors import GlucofedError


class FhirError(GlucofedError):
    def __init__(self, cause: str, status: int = 422) -> None:
        super().__init__(cause)
        self.status = status


def at(value: Any, *path: str) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def text_at(value: Any, *path: str) -> str:
    found = at(value, *path)
    return found if isinstance(found, str) else ""


def list_at(value: Any, *path: str) -> list[Any]:
    found = at(value, *path)
    return found if isinstance(found, list) else []
