import signal

import pytest
from hypothesis import HealthCheck, settings
from support import postgres
from support.site import Site

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# `nohup` and `&` leave these ignored, and the tests' processes would inherit that.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT):
    if signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    if report.failed and (site := getattr(item, "funcargs", {}).get("site")):
        report.sections.append(("daemon log", site.log_text()[-6000:]))
    return report


@pytest.fixture
def site():
    """A folder, a socket and an environment of the test's own. No daemon runs there yet."""
    with Site() as site:
        yield site


@pytest.fixture
def daemon(site):
    """A daemon with the default settings, running at `site`."""
    return site.serve()


@pytest.fixture(scope="session")
def empty_database():
    if not postgres.BIN:
        pytest.skip("needs PostgreSQL")
    with postgres.template() as folder:
        yield folder


@pytest.fixture
def database(site, empty_database):
    """A PostgreSQL server of the test's own."""
    with postgres.Server(empty_database, site / "postgres") as server:
        yield server
