"""Pages in headless Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.environment import system_tool

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@contextmanager
def chromium():
    path = system_tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@contextmanager
def opened(browser, url, **settings):
    """A drawn report. It must raise no error, open no dialog and fetch nothing from elsewhere."""
    problems, requests = [], []
    with browser.new_context(**settings) as context:
        page = context.new_page()
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        page.wait_for_selector("body[data-drawn]")
        yield page
    assert not problems
    assert all(each.startswith(url) for each in requests)


def traces(page, chart):
    """What a chart draws, by the name of each trace."""
    return page.evaluate(
        "id => Object.fromEntries(document.getElementById(id).data.map(t => [t.name, t]))", chart
    )
