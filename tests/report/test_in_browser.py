"""The report and the notebook's map in a real browser."""

import io
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import browser
import numpy as np
import pytest
from every_case import fitted_case
from PIL import Image
from pyproj import Transformer
from reports import HOSTILE, districts, numbers_in

import spatialzoo as sz

pytest.importorskip("selenium")
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

pytestmark = [
    pytest.mark.skipif(
        not (browser.CHROMIUM and browser.DRIVER), reason="needs chromium and chromedriver"
    ),
    pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning"),
]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """A report with a map and hostile names, and one with a strip."""
    folder = tmp_path_factory.mktemp("pages")
    sz.write_report(*districts(), folder / "map.html", names="ward", threshold=100)
    sz.write_report(*fitted_case("rutting_ii"), folder / "strip.html", threshold=1.2)
    return folder


@pytest.fixture(scope="module")
def running():
    driver = browser.start()
    yield driver
    driver.quit()


@pytest.fixture
def driver(running):
    """Whatever a test does, the console must stay empty."""
    browser.requests(running)
    yield running
    assert running.get_log("browser") == []


def one(driver, selector):
    return driver.find_element("css selector", selector)


def rows(driver, table="#ranks"):
    script = "return [...document.querySelectorAll(arguments[0] + ' tbody tr')]"
    return driver.execute_script(f"{script}.map(r => [...r.cells].map(c => c.textContent))", table)


def point_at(driver, selector, right=0, down=0):
    """The tooltip's lines, with the pointer so many pixels from the middle of an element."""
    target = one(driver, selector)
    driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", target)

    def tip(_):  # Leaflet looks under the pointer only so often
        for shift in (1, 0):
            moves = ActionChains(driver, duration=0)
            moves.move_to_element_with_offset(target, right + shift, down).pause(0.05).perform()
        return one(driver, "#tip").text.splitlines()

    return WebDriverWait(driver, 30).until(tip)


def colour_at(driver, selector, right, down):
    """The commonest in a small patch, since one pixel may lie on a seam between tiles."""
    image = Image.open(io.BytesIO(one(driver, selector).screenshot_as_png)).convert("RGB")
    x, y = image.width // 2 + right, image.height // 2 + down
    return bytes(max(image.crop((x - 4, y - 4, x + 5, y + 5)).getcolors())[1]).hex()


def test_the_map_is_hovered_switched_and_stepped_through_with_no_request(driver, pages):
    browser.visit(driver, pages / "map.html")
    risks = sz.outputs.relative_risks(*districts()).xs("d05", level="id")
    means = sz.outputs.fitted(*districts())
    d05 = ("#map", -80, 40)  # the square to the left of the middle

    def check(year, response):
        name, label, estimate, interval, _, rate, *_ = point_at(driver, *d05)
        assert (name, label) == (HOSTILE, "id d05")
        found = [numbers_in(estimate)[0], *numbers_in(interval)[1:]]
        expected = means.loc[(11 * (year - 2018) + 4, response), ["mean", "lower", "upper"]]
        np.testing.assert_allclose(found, expected, rtol=0.0051)
        np.testing.assert_allclose(numbers_in(rate), risks["mean"][year, response], rtol=0.0051)

    one(driver, "#step").send_keys(Keys.LEFT)
    check(2020, "cases")
    one(driver, "#step").send_keys(Keys.HOME)
    check(2018, "cases")
    one(driver, "#layers [value=exceedance]").click()
    assert one(driver, "#showing").text.endswith("“cases” is above 100, year 2018")
    WebDriverWait(driver, 30).until(lambda _: colour_at(driver, *d05) == "b2182b")
    Select(one(driver, "#response")).select_by_visible_text("a<b>")
    WebDriverWait(driver, 30).until(lambda _: colour_at(driver, *d05) == "2166ac")
    check(2018, "a<b>")
    one(driver, "#layers [value=sd]").click()
    assert one(driver, "#showing").text.startswith("Uncertainty")

    scale = one(driver, ".leaflet-control-scale-line").get_attribute("outerHTML")
    one(driver, ".leaflet-control-zoom-in").click()
    WebDriverWait(driver, 30).until(
        lambda _: one(driver, ".leaflet-control-scale-line").get_attribute("outerHTML") != scale
    )
    assert browser.requests(driver) == [(pages / "map.html").as_uri()]


def test_the_list_agrees_with_the_printed_one_and_sorts_every_place(driver, pages):
    browser.visit(driver, pages / "map.html")
    assert rows(driver) == rows(driver, ".still .ranks")[:10]
    one(driver, "#ranks [value=name]").click()
    assert [row[1] for row in rows(driver)][:3] == [HOSTILE, "Ward A", "Ward B"]
    for _ in range(2):
        one(driver, "#ranks [value=mean]").click()
    every = sorted(numbers_in(row[3]) for row in rows(driver, ".still .ranks")[:11])
    assert [numbers_in(row[3]) for row in rows(driver)] == every[:10]
    one(driver, "#more").click()
    assert len(rows(driver)) == 11
    one(driver, "#find").send_keys("ward c")
    assert [row[2] for row in rows(driver)] == ["d09"]
    one(driver, "#ranks tbody tr").click()
    assert point_at(driver, "#map")[0] == "Ward C"


def test_hostile_names_stay_text(driver, pages):
    browser.visit(driver, pages / "map.html")
    point_at(driver, "#map", -80, 40)
    assert driver.title == one(driver, "h1").text == HOSTILE
    assert HOSTILE in one(driver, "#where").text
    assert driver.find_elements("css selector", "b, img:not([src^='data:image/png'])") == []


def test_the_strip_is_hovered_and_zoomed(driver, pages):
    browser.visit(driver, pages / "strip.html")
    ranked = sz.outputs.rank_stretches(*fitted_case("rutting_ii"), threshold=1.2)
    size = one(driver, "#strip").size
    right, lanes = size["width"] // 2 - 25, -size["height"] // 2
    label, estimate, *_ = point_at(driver, "#strip", right, lanes + 45)
    assert label == "E6, position 440"
    expected = ranked.query("road == 'E6' and start == 440")["mean"].item()
    assert numbers_in(estimate)[0] == pytest.approx(expected, rel=0.0051)
    before = one(driver, "#strip").screenshot_as_png
    Select(one(driver, "#lane")).select_by_index(
        1 - int(one(driver, "#lane").get_property("selectedIndex"))
    )
    assert one(driver, "#strip").screenshot_as_png != before
    one(driver, "#zoom [value='0.5']").click()
    moves = ActionChains(driver, duration=0).move_to_element(one(driver, "#strip"))
    moves.click_and_hold().move_by_offset(right, 0).release().perform()
    assert point_at(driver, "#strip", -right // 2, lanes + 15)[0].startswith("E14, position")
    assert browser.requests(driver) == [(pages / "strip.html").as_uri()]


@pytest.mark.parametrize("scripts", [True, False])
@pytest.mark.parametrize("name", ["map", "strip"])
def test_a_phone_does_not_scroll_sideways_and_pictures_stand_in_for_scripts(
    driver, pages, name, scripts
):
    browser.visit(driver, pages / f"{name}.html", width=360, height=700, scripts=scripts)
    metrics = driver.execute_cdp_cmd("Page.getLayoutMetrics", {})
    assert metrics["cssContentSize"]["width"] <= metrics["cssLayoutViewport"]["clientWidth"]
    assert one(driver, f"#{name}").is_displayed() == scripts
    for still in (".still img", ".still table"):
        assert one(driver, still).is_displayed() != scripts
    assert one(driver, ".still img").get_property("naturalWidth") > 500


def test_paper_has_the_pictures_and_no_controls(driver, pages):
    browser.visit(driver, pages / "map.html")
    driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    shown = [one(driver, x).is_displayed() for x in (".still img", ".still table", "#layers")]
    driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert shown == [True, True, False]


def test_a_notebook_shows_the_map_in_a_frame_of_its_own(driver, tmp_path):
    frame = sz.explore(*districts(), names="ward")._repr_html_()
    (tmp_path / "cell.html").write_text(f"<meta charset=utf-8>{frame}", "utf-8")
    browser.visit(driver, tmp_path / "cell.html")
    driver.switch_to.frame(one(driver, "iframe"))
    try:
        assert WebDriverWait(driver, 30).until(rows)[0][1] == HOSTILE
        assert one(driver, "#map canvas").is_displayed()
    finally:
        driver.switch_to.default_content()


@pytest.fixture
def tile_server():
    asked, tile = [], io.BytesIO()
    Image.new("RGB", (256, 256), "#00ff00").save(tile, "png")

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "image/png")
            self.end_headers()
            self.wfile.write(tile.getvalue())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


def test_a_base_map_is_asked_for_only_once_it_is_turned_on(driver, tmp_path, tile_server):
    address, asked = tile_server
    page = tmp_path / "map.html"
    page.write_text(sz.explore(*districts(), basemap=address + "/{z}/{x}/{y}.png").html, "utf-8")
    browser.visit(driver, page)
    one(driver, "#layers [value=sd]").click()
    assert (asked, browser.requests(driver)) == ([], [page.as_uri()])
    one(driver, "#tiles").click()
    WebDriverWait(driver, 30).until(lambda _: colour_at(driver, "#map", -450, 0) == "00ff00")
    assert all(url.startswith(address) for url in browser.requests(driver))
    east, north = Transformer.from_crs(25832, 4326, always_xy=True).transform(602_000, 6_651_500)
    zoom, latitude = int(asked[0].split("/")[1]), np.radians(north)
    x, y = (east + 180) / 360, (1 - np.log(np.tan(latitude) + 1 / np.cos(latitude)) / np.pi) / 2
    middle = f"/{zoom}/{int(x * 2**zoom)}/{int(y * 2**zoom)}.png"
    WebDriverWait(driver, 30).until(lambda _: middle in asked)
