"""Signing in and out. These routes are open to anyone."""

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse, Response

from glucofed_client.ward.access import Access
from glucofed_client.ward.guard import SIGN_IN, SIGN_OUT
from glucofed_client.ward.pages.rendering import Renderer
from glucofed_client.ward.visit import Form


def routes(access: Access, renderer: Renderer) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get(SIGN_IN)
    def sign_in_form(request: Request) -> Response:
        return renderer.page(request, "sign_in.html", title="sign in", fault=None)

    @router.post(SIGN_IN)
    async def sign_in(request: Request, form: Form) -> Response:
        response, visit = RedirectResponse("/", 303), request.state.visit
        visit.caller, visit.action = access.sign_in(request, form.get("token", ""), response), "sign in"
        if visit.caller is None:
            return renderer.page(
                request, "sign_in.html", 401, title="sign in", fault="That is not one of this site's tokens."
            )
        if not visit.caller.may_read:
            return renderer.page(request, "sign_in.html", 403, title="sign in", fault="That token may only send data.")
        return response

    @router.post(SIGN_OUT)
    async def sign_out(request: Request) -> Response:
        request.state.visit.action = "sign out"
        access.sign_out(request, response := RedirectResponse(SIGN_IN, 303))
        return response

    return router
