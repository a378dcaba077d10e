"""A short run of the chaos driver, and proof that it notices a broken daemon."""

import sys

import psutil
import pytest
from support.site import ROOT, needs_program

pytestmark = [needs_program("flock"), pytest.mark.timeout(400)]


def chaos(site, *options):
    env = {"PYTHONPATH": str(ROOT / "tests"), "TMPDIR": str(site.path)}
    before = set(psutil.Process().children(recursive=True))
    done = site.execute(sys.executable, "-m", "chaos", *options, env=env, timeout=380)
    assert not done.stderr, done.stderr
    assert set(psutil.Process().children(recursive=True)) <= before and not list(site.path.iterdir())
    return done


def test_a_short_run_finds_nothing(site):
    done = chaos(site, "--faults", "200", "--daemon-every", "2s")
    assert done.returncode == 0, done.stdout
    for words in ("kill daemon", "kill participant", "unharmed scene", "findings: none"):
        assert words in done.stdout


@pytest.mark.parametrize("check", ["file", "hook"])
def test_the_driver_notices_a_broken_daemon(site, check):
    done = chaos(site, "--sabotage", check, "--first", "--faults", "1000", "--daemon-every", "1h")
    assert done.returncode == 1 and f"FOUND {check}:" in done.stdout, done.stdout
