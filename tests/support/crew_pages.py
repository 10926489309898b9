"""Working the crew's page as a person does."""

from playwright.sync_api import expect

# The real audio graph and wake lock run; this only counts what they are asked for.
SPY = """
window.tones = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () {
  tones += this.context.state === "running";
  start.call(this);
};
window.locks = [];
const request = WakeLock.prototype.request;
WakeLock.prototype.request = async function (kind) {
  locks.push(await request.call(this, kind));
  return locks.at(-1);
};
"""

_IS_IN_VIEW = """(element, text) => {
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode, start = node.data.indexOf(text);
    if (start < 0) continue;
    const range = new Range();
    range.setStart(node, start);
    range.setEnd(node, start + text.length);
    return [...range.getClientRects()].every(({ x, y, width, height }) =>
      document.elementFromPoint(x + width / 2, y + height / 2) === node.parentElement);
  }
  return false;
}"""


def open_on_a_small_phone(visit, service, **options):
    """With its sound on."""
    page = visit(service.page_url, phone=True, **options)
    page.set_viewport_size({"width": 360, "height": 640})
    page.add_init_script(SPY)
    page.reload()
    page.locator("h1").tap()
    expect(page.locator("#headline")).to_be_visible()
    expect(page.locator("#sound")).to_be_hidden()
    return page


def tap(page, name):
    button = page.get_by_role("button", name=name)
    expect(button).to_be_in_viewport(ratio=1)
    assert button.bounding_box()["height"] >= 48
    button.tap()


def confirm(page, name):
    tap(page, name)
    tap(page, "Yes, ")


def is_in_view(page, selector, text):
    """On the screen, and neither cut off nor covered."""
    expect(page.locator(selector)).to_contain_text(text)
    return page.locator(selector).evaluate(_IS_IN_VIEW, text)


def polls(page, count):
    for _ in range(count):
        page.wait_for_event("requestfinished", lambda request: request.url.endswith("/api/crew"))


def rings(page):
    before = page.evaluate("tones")
    polls(page, 4)
    return page.evaluate("tones") - before >= 2
