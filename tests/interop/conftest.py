import pytest

from tests.interop import browsers


@pytest.fixture(scope="module")
def browser():
    with browsers.chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    with browsers.watched_page(browser) as opened:
        yield opened
