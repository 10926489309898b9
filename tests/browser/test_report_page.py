"""Every kind of block in a report, as a browser shows and prints it."""

import numpy as np
import pytest

from ambuswarm.study.reporting.charts import panels
from ambuswarm.study.reporting.maps import CityMap
from ambuswarm.study.reporting.page import (
    Bullets,
    Cards,
    Chart,
    Fold,
    Heading,
    Report,
    Styled,
    Table,
)
from support.pages import IMAGE, serious_faults

_SHOWN = """() => [...document.querySelectorAll("td, th, p, svg text")].flatMap((element) => {
  const box = element.getBoundingClientRect(), scale = element.getScreenCTM?.();
  const zoom = scale ? Math.hypot(scale.a, scale.b) : 1;
  const size = parseFloat(getComputedStyle(element).fontSize) * zoom;
  return box.width ? [[element.textContent, size, box.left, box.right]] : [];
})"""


def table(name, columns):
    header = ["District", *["Change in seconds (95% interval)"] * columns]
    return Table(header, [[IMAGE, *(f"-{at}.5 (-10.5 to +20.5){name}" for at in range(columns))]])


@pytest.fixture(scope="module")
def html():
    figure, row = panels(*[("Minutes from the call", "Calls reached")] * 3)
    for at, axes in enumerate(row):
        axes.plot([0, 1], [0, at], label=f"${at}$ " + "A scenario with a very long name " * 2)
    city_map, values = CityMap(None), np.arange(3.0)
    city_map.shade(53 + values / 50, values / 20, values + 1, values, "Mean response (min)")
    blocks = [
        Cards([("7:12", IMAGE)]),
        Heading(IMAGE),
        Bullets([f"Run `{IMAGE}`."]),
        *(table(name, columns) for name, columns in [("a", 1), ("b", 3), ("c", 12)]),
        Fold("More", [table("folded", 2)]),
        Chart(figure, IMAGE),
        Chart(city_map.finish(), "A map."),
    ]
    return Report(IMAGE, IMAGE, ["It is quicker.", Styled("Do not rely", "warning")], blocks).html()


@pytest.mark.parametrize(
    ("width", "media"), [(390, "screen"), (700, "screen"), (1280, "screen"), (720, "print")]
)
def test_every_figure_is_on_the_page_and_large_enough_to_read(browser, html, width, media):
    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        page = context.new_page()
        page.emulate_media(media=media)
        page.set_content(html)
        assert page.get_by_text("folded").first.is_visible() == (media == "print")
        page.get_by_text("More").click()
        shown = page.evaluate(_SHOWN)
        assert [it for it in shown if it[1] < 9.5 or it[2] < 0 or it[3] > width] == []
        sizes = {text: size for text, size, _, _ in shown}
        assert sum("to +20.5)" in text for text in sizes) == 18
        assert {"Calls reached", "Mean response (min)"} <= set(sizes)
        assert any(text.startswith("$2$ A scenario") for text in sizes)
        assert sizes["Do not rely"] >= (13 if media == "print" else 16)
        assert (page.locator("img").count(), page.locator("code").inner_text()) == (0, IMAGE)
        assert width != 390 or serious_faults(page) == []
