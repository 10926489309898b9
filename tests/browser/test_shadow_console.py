from urllib.parse import quote

from playwright.sync_api import expect

from support.feeds import call, position, status
from support.pages import IMAGE, SCRIPT, fits_the_screen, serious_faults, town_with_odd_names
from support.processes import Api, running, wait_until

TOKEN = "correct-horse-battery"


def test_the_advice_stands_beside_what_was_done_and_nothing_gives_an_order(tmp_path, visit):
    arguments = "shadow", town_with_odd_names(tmp_path), "--out", tmp_path / "out", "--http", "0"
    with running(tmp_path / "log", *arguments, AMBUSWARM_TOKEN=TOKEN) as shadow:
        api = Api(shadow.wait_for(r"http://127\.0\.0\.1:\d+")[0], TOKEN)
        feed = [position(0, SCRIPT, 1), position(0, "U2", 10, lat=0.02), position(0, "U9", 1)]
        feed += [call(10, IMAGE, 2), status(40, "U2", "dispatched", IMAGE)]
        api.ask("POST", "/api/feed", feed)
        page, methods = visit(f"{api.url}/#token={quote(TOKEN)}", phone=True), set()
        page.on("request", lambda request: methods.add(request.method))
        cells = page.locator("#calls td")
        expect(cells.nth(2)).to_contain_text("U2")
        expect(cells.nth(1)).to_contain_text(IMAGE)
        expect(cells.nth(3)).to_contain_text(SCRIPT)
        expect(cells.nth(3)).to_contain_text("sooner")
        expect(page.locator(".advice-only")).to_be_in_viewport()
        expect(page.locator("#feed")).to_contain_text("no unit 'U9'")
        expect(page.get_by_role("button")).to_have_text(["Save the report", "Sign out", "+", "−"])  # noqa: RUF001
        assert serious_faults(page) == []
        assert fits_the_screen(page)
        wait_until((tmp_path / "out" / "report.html").exists)
        with page.expect_download() as saved:
            page.get_by_role("button", name="Save the report").click()
        assert "<html" in saved.value.path().read_text()
        assert methods == {"GET"}
        assert visit.problems_but() == []
