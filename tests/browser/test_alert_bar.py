"""Alerts, from a broker whose only unit is out of service and whose targets pass at once."""

import re

import pytest
from playwright.sync_api import expect

from support.pages import call_row, overdue_swarm
from support.processes import wait_until


@pytest.fixture(scope="module")
def swarm(browser, tmp_path_factory):
    with overdue_swarm(tmp_path_factory.mktemp("alerts")) as swarm:
        yield swarm


def test_overdue_calls_come_before_a_lesser_alert_and_say_how_late_they_are(visit, swarm):
    page = visit(swarm.url)
    expect(page.locator("#alarm")).to_have_text("No unit is free.")
    expect(page.locator("#log")).to_contain_text("local took unit U1 out of service")
    for name in "abc":
        swarm.submit(name, 5, 5, address=f"Gate {name}")
    words = "The priority 1 call a is past its target of 0:01. And 2 more like it."
    expect(page.locator("#alarm")).to_have_text(words)
    expect(call_row(page, "Gate a")).to_contain_text(re.compile(r"[3-9] overdue"))
    times = re.findall(r"(\d+):(\d\d)", call_row(page, "Gate a").inner_text())
    waited_s, late_s = (60 * int(minutes) + int(seconds) for minutes, seconds in times)
    assert waited_s - late_s == pytest.approx(1, abs=1)


def test_the_page_holds_a_lock_against_freezing_and_says_if_it_was_stopped(visit, swarm):
    page = visit(swarm.url)
    page.wait_for_selector("body.ready")
    assert [lock["name"] for lock in page.evaluate("navigator.locks.query()")["held"]] == ["alerts"]
    page.evaluate("() => { const now = Date.now; Date.now = () => now() + 300_000; }")

    def is_told():  # after the broker's own alerts
        for alert in swarm.get("/api/alerts"):
            swarm.ask("POST", f"/api/alerts/{alert['id']}/acknowledge")
        return "stopped this page for 5:" in page.locator("#alarm").inner_text()

    wait_until(is_told)


def test_a_call_on_one_disk_says_so(visit, swarm):
    page = visit(swarm.url)
    page.get_by_role("button", name="New call").click()
    page.keyboard.type("0.01, 0.01\n3")
    page.keyboard.press("Control+Enter")
    expect(page.locator("#call-disk")).to_contain_text("on one disk only")
    expect(page.locator("#detail-title")).to_have_text(re.compile(r"^Call \w{4}-\w{4}$"))
