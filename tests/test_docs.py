"""The examples in the docs and the demo work, and the references are complete."""

import os
import re
import sys

import pytest
from support.site import ROOT, needs_program

import supervisord_ledger
from supervisord_ledger.cli import COMMANDS
from supervisord_ledger.daemon.methods.registry import METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(
        language,
        code,
        id=f"{page.name}-{number}",
        marks=[needs_program(name) for name in ("socat", "curl") if name in code],
    )
    for page in PAGES
    for number, (language, code) in enumerate(
        re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    )
]


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(site, daemon, language, code):
    done = site.execute(*(["sh", "-e"] if language == "sh" else [sys.executable]), "-c", code)
    assert done.returncode == 0 and '"error"' not in done.stdout, done.stdout + done.stderr


def test_the_demo_shows_the_tree_the_cleanup_and_why(site):
    done = site.execute("sh", ROOT / "examples/demo.sh", env={"TMPDIR": str(site.path)})
    assert done.returncode == 0, done.stdout + done.stderr
    assert "─ tests" in done.stdout and '"compile" crashed: its command died of SIGKILL' in done.stdout
    assert done.stdout.count(": gone") == 4


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        assert page.name == "README.md" or f"({os.path.relpath(page, ROOT)})" in PAGES[0].read_text()


def test_the_protocol_reference_has_every_method_and_parameter():
    text = (ROOT / "docs/protocol.md").read_text()
    for name, (model, *_) in METHODS.items():
        row = re.search(rf"^\| `{re.escape(name)}` \|(.*?)\|", text, re.M)
        assert row, name
        for field in model.model_fields.values():
            assert field.alias == "serial" or re.search(rf"\b{field.alias}\b", row[1]), (name, field.alias)


def test_the_command_reference_has_every_command_and_option_of_run(site):
    text = (ROOT / "docs/cli.md").read_text()
    assert [name for name in COMMANDS if f"`{name}" not in text] == []
    assert [
        flag for flag in re.findall(r"^  (--[a-z-]+)", site.cli("run", "-h").stdout, re.M) if flag not in text
    ] == []


def test_the_api_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    names = set(supervisord_ledger.__all__)
    for kind in (getattr(supervisord_ledger, name) for name in supervisord_ledger.__all__):
        if kind.__module__.startswith("supervisord_ledger.library") and not hasattr(kind, "_fields"):
            names.update(name for name in dir(kind) if not name.startswith("_") and name != "of")
    assert [name for name in sorted(names) if not re.search(rf"\b{name}\b", text)] == []
