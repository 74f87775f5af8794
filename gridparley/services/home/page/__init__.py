"""The householder's page: three static files, the home's overview as JSON, and its wishes."""

import json
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import asdict
from importlib.resources import files

from gridparley.runtime.hosting import Snapshots
from gridparley.runtime.http_server import Action, Page, Pages
from home_node.drivers.payloads import read
from home_node.ems.household import Household
from home_node.ems.householder import Householder
from home_node.ems.wishes import grant

_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
# The page loads nothing from elsewhere, and no other site may put it in a frame.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
}


def householder_pages(
    household: Household,
    cores: Executor,
    secret: str,
    *,
    find_problems: Callable[[], Iterable[str]],
    on_wish: Callable[[], None],
) -> Pages:
    """Make the page's paths.

    Args:
        household: The home. It is touched only on `cores`.
        cores: The cores' thread.
        secret: What a request must present to change anything.
        find_problems: Says what is wrong with the equipment. It is called on the cores' thread.
        on_wish: Is called on the cores' thread after a wish, and has the home act on it.
    """

    def overview() -> Page:
        settings = household.settings
        fields = asdict(Householder(household).overview()) | {
            "version": 1,
            "name": settings.home.name,
            "timezone": settings.home.timezone,
            "currency": settings.home_assistant.currency,
            "now_s": household.clock.now().timestamp(),
            "opt_out_left_s": household.state.opt_out_left_s,
            "problems": list(find_problems()),
        }
        return Page(json.dumps(fields).encode(), "application/json", headers=_HEADERS)

    def obey(body: bytes) -> None:
        grant(household, read(body))
        on_wish()

    def wish(body: bytes) -> Page:
        cores.submit(obey, body).result()
        return Page(b"ok\n", headers=_HEADERS)

    static = {path: _static(*file) for path, file in _FILES.items()}
    return {**static, "/overview": Snapshots(cores, overview), "/wish": Action(wish, secret)}


def _static(name: str, content_type: str) -> Callable[[], Page]:
    body = (files(__name__) / name).read_bytes()
    return lambda: Page(body, f"{content_type}; charset=utf-8", headers=_HEADERS)
