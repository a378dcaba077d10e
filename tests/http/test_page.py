"""The live page, in Chromium. With LEDGER_SCREENSHOT=FILE this also takes the README's picture."""

import os
import shutil

import pytest
from selenium import webdriver
from support.site import needs_program
from support.waiting import until
from support.web import Web

pytestmark = [needs_program("chromium"), needs_program("chromedriver")]

TOKEN = "a-token-for-the-tests"
MARKUP = '<img src="x" onerror="document.title = 1"><b>bold</b>'


@pytest.fixture
def browser(site):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += (
        f" disable-component-update disable-dev-shm-usage no-proxy-server user-data-dir={site / 'profile'}"
    )
    for flag in [*flags.split(), "window-size=1000,660", *(["no-sandbox"] if os.geteuid() == 0 else [])]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    service = webdriver.ChromeService(shutil.which("chromedriver"), env=site.env | {"TMPDIR": str(site.path)})
    with webdriver.Chrome(options, service) as browser:
        yield browser


def test_the_page_shows_work_as_it_goes_and_aborts_it(site, browser):
    def texts(selector):
        return browser.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)", selector
        )

    def find(selector):
        return browser.find_element("css selector", selector)

    web = Web(site, http={"tokens": {str(os.geteuid()): TOKEN}, "trust_root": False})
    client = site.client("ci")
    client.call("operation.complete", operationId=client.create(description="index the repository"))
    client.call("operation.fail", operationId=client.create(description="nightly backup"), error="disk full")
    op = client.create(description="release 2.4")
    top = client.start(op, description="make release")
    fetch = client.start(op, description="fetch sources", parentCallId=top["callId"])

    browser.get(web.url)
    # Root is asked for a token at once; anyone else only once theirs is wrong.
    browser.execute_script("sessionStorage.setItem('token', 'wrong')")
    until(lambda: find("#token").is_displayed() and "token" in find("#trouble").text)
    find("#token").send_keys(f"{TOKEN}\n")
    until(lambda: texts("#title") == ["release 2.4"] and texts("#trouble") == [""])
    assert texts("nav .name") == ["release 2.4", "nightly backup", "index the repository"]

    client.call("call.end", **fetch)
    build = client.start(op, description="build", parentCallId=top["callId"])
    lint = client.start(op, description="lint", parentCallId=build["callId"])
    tests = client.start(op, description="tests", parentCallId=build["callId"])
    until(lambda: len(texts(".call")) == 5)
    client.call("call.fail", **lint, error="2 warnings")
    client.call("call.update", **tests, status="test_store", progress=0.6)
    client.call("operation.log", operationId=op, message="412 of 690 tests passed")
    until(lambda: "412 of 690" in find("#log").text and "60%" in find("#calls").text)
    assert texts(".call .name") == [
        "make release",
        "├ fetch sources",
        "└ build",
        "  ├ lint2 warnings",
        "  └ teststest_store · 60%",
    ]
    whole, early, late = browser.execute_script(
        "return [...document.querySelectorAll('.bar')].map((bar) => bar.getBoundingClientRect().toJSON())"
    )[:3]
    assert whole["left"] <= early["left"] < late["left"] and early["right"] < whole["right"]
    if picture := os.environ.get("LEDGER_SCREENSHOT"):
        browser.save_screenshot(picture)

    other = site.client(MARKUP)
    marked = other.create(description=MARKUP)
    other.call("call.update", **other.start(marked, description=MARKUP), status=MARKUP)
    other.call("operation.log", operationId=marked, message=MARKUP)
    until(lambda: MARKUP in texts("nav .name"))
    assert texts("#title") == ["release 2.4"]
    find("nav a").click()
    until(lambda: texts("#title") == [MARKUP] and MARKUP in texts("#log span"))
    assert "412 of 690" not in find("#log").text and texts(".call .name") == [MARKUP * 2]

    find("#abort").click()
    browser.switch_to.alert.dismiss()
    assert other.get(marked)["operationState"] == "running"
    find("#abort").click()
    browser.switch_to.alert.accept()
    until(lambda: texts("#state") == ["aborted"])
    assert other.get(marked)["aborted"] and client.get(op)["operationState"] == "running"
    assert not find("#abort").is_displayed() and texts("#reason") == ["aborted over HTTP by the page"]
    assert texts("img, b") == [] and browser.title == "ledger-supervisor"

    site.stop_daemon()
    until(lambda: "does not answer" in find("#trouble").text)
