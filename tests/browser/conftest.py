from contextlib import ExitStack, closing

import pytest

from benchmarks.live_client import CHROMIUM, Command, chromium, open_map


@pytest.fixture(scope="session")
def browser():
    if not CHROMIUM:
        pytest.fail("these tests need Chromium")
    with chromium() as browser:
        yield browser


@pytest.fixture
def command():
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            closing(Command(*arguments, **options))
        )


@pytest.fixture
def look(browser):
    """Opens pages. None may raise an error, or ask another server for anything."""
    pages, problems = [], []

    def look(url, width=1440, height=900, **options):
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        pages.append(page)
        origin = url[: url.rindex("/") + 1]
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda it: it.url.startswith(origin) or problems.append(it.url))
        page.on("console", lambda it: "Security Policy" in it.text and problems.append(it.text))
        return open_map(page, url)

    yield look
    for page in pages:
        page.close()
    assert not problems
