import contextlib

import pytest
from support.postgres import Proxy
from support.site import Site
from support.waiting import until

BEATS = {"heartbeat_min": "200ms", "heartbeat_max": "300ms"}
# Short enough to watch a host be given up, long enough for a busy machine.
IMPATIENT = {"supervisor_stale_after": "3s", "cleanup_window": "500ms", "kill_grace": "200ms"}


class Hosts:
    def __init__(self, database, stack):
        self._database, self._stack = database, stack

    def start(self, names="abc", *, impatient=False, behind_proxy=""):
        """Their daemons start at once. A host behind a proxy has it as `proxy`."""
        sites = []
        for name in names:
            site = self._stack.enter_context(Site())
            site.name, url = name, self._database.url
            if name in behind_proxy:
                site.proxy = self._stack.enter_context(Proxy(self._database.port))
                url = site.proxy.url
            site.configure(
                timing=BEATS | (IMPATIENT if impatient else {}), cluster={"url": url, "host": name}
            )
            site.serve(wait=False)
            sites.append(site)
        for site in sites:
            site.await_daemon()
            until(lambda site=site: self.states(site).get(site.name) == "alive", f"host {site.name} to join")
        return sites

    @staticmethod
    def states(site):
        return {
            each["host"]: each["state"]
            for each in site.observer.call("supervisor.status")["cluster"]["hosts"]
        }


@pytest.fixture
def hosts(database, request):
    with contextlib.ExitStack() as stack:
        yield Hosts(database, stack)
        # First, since each site's end kills all that the test has started since its beginning.
        database.__exit__()
