"""Every kind of request is found in the package `requests`, so that a new one needs no entry in a list."""

from functools import reduce
from importlib import import_module
from operator import or_
from pkgutil import iter_modules
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from glucofed.protocol import requests
from glucofed.protocol.requests.base import Request

# By their steps.
KINDS: dict[str, type[Request]] = {
    kind.model_fields["step"].default: kind
    for module in iter_modules(requests.__path__, f"{requests.__name__}.")
    for kind in vars(import_module(module.name)).values()
    if isinstance(kind, type) and issubclass(kind, Request) and not kind.model_fields["step"].is_required()
}
_ANY_KIND: Any = Annotated[reduce(or_, KINDS.values()), Field(discriminator="step")]
REQUEST: TypeAdapter[Request] = TypeAdapter(_ANY_KIND)
