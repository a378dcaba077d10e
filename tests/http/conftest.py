import pytest
from support.web import Web


@pytest.fixture
def web(site):
    return Web(site)
