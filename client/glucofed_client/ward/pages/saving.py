"""What all forms about a patient share: they save once, and they keep what was typed if they cannot save."""

import threading
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.responses import RedirectResponse, Response

from glucofed.errors import GlucofedError
from glucofed_client.ward.access import Caller
from glucofed_client.ward.api import status_of
from glucofed_client.ward.pages.kinds import DoubtError, kinds_in
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.pages.typed_time import passes
from glucofed_client.ward.registry import PatientRegistry
from glucofed_client.ward.visit import FORM_KEY, OUT_OF_DATE, ForbiddenError, form_of, has_own_key, permitted_caller

SAVE_AGAIN = "Your earlier sign-in had ended. The form is as you filled it in. Check it, and save it."


class Forms:
    def __init__(self, registry: PatientRegistry, renderer: Renderer) -> None:
        self._registry, self._renderer, self.kinds = registry, renderer, kinds_in(renderer.unit)
        self._saving = threading.Lock()
        # By patient: a hash of the form that was saved last, and the address that it led to.
        self._last: dict[str, tuple[int, str]] = {}

    def page(
        self,
        request: Request,
        name: str,
        patient: str,
        typed: Mapping[str, str],
        error: GlucofedError | None = None,
        **content: Any,
    ) -> Response:
        unsaved = request.state.visit.unsaved
        typed = {**typed, **(unsaved or {})}
        return self._renderer.patient_page(
            request,
            name,
            self._registry.view(patient),
            200 if error is None else status_of(error),
            kinds=self.kinds,
            typed=typed,
            passes=passes(typed, self._registry.clock),
            fault=SAVE_AGAIN if unsaved else error,
            doubted=error.field if isinstance(error, DoubtError) else None,
            **content,
        )

    def save(self, request: Request, patient: str, form: Mapping[str, str], store: Callable[[], str]) -> Response:
        """Checks the form's key. `store` makes the change, and returns the address that says so.

        The second of two taps gets the answer to the first, unless the record has been changed in between.
        """
        caller = request.state.visit.caller
        if not has_own_key(form, caller):
            raise ForbiddenError(SAVE_AGAIN)

        def tap() -> int:
            changes = len(self._registry.site.posted.changes(patient))
            return hash((caller.actor.who, str(request.url), *form.items(), changes))

        with self._saving:
            last_tap, address = self._last.get(patient, (None, ""))
            if tap() != last_tap:
                address = store()
                self._last[patient] = tap(), address
        return RedirectResponse(address, 303)


async def editor(request: Request, caller: Annotated[Caller, Depends(permitted_caller)]) -> None:
    """A form's answer shows the patient, so a feed may not send one."""
    if not (caller.may_read and caller.may_write):
        raise ForbiddenError("Only an editor may use this form.")
    # A form without any key is from no page of the site, and must not be offered for saving.
    if request.method == "POST" and caller.form_key and not (await form_of(request)).get(FORM_KEY):
        raise ForbiddenError(OUT_OF_DATE)
