import pytest
from support.site import FAST_BEATS


@pytest.fixture
def serve(site):
    """Start the daemon with fast heartbeats and these settings."""

    def serve(timing=None, **settings):
        return site.serve(timing=FAST_BEATS | (timing or {}), **settings)

    return serve


@pytest.fixture
def daemon(serve):
    return serve()


@pytest.fixture
def boss(site, daemon):
    return site.client("boss")


@pytest.fixture
def worker(site, daemon):
    return site.client("worker")
