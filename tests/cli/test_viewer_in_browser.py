"""The report's zoom and window, driven in Chromium with real mouse and key events."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

from fastkr.cli import page, viewer
from fastkr.cli.viewer import Pane, Scale

webdriver = pytest.importorskip("selenium.webdriver")
waiting = pytest.importorskip("selenium.webdriver.support.wait")
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
DRIVER = shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs Chromium and chromedriver")

# A ramp from 0 to 1 across, with a checkerboard of single pixels that only full size can show.
DOWN, ACROSS = np.indices((800, 800))
IMAGE = ACROSS / 799 + 0.1 * ((DOWN + ACROSS) % 2) * (abs(DOWN - 400) < 50)
IMAGE[:100, :100] = np.nan
UNIT = '"><img src=x>'


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    for flag in ("--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", offline):
        options.add_argument(flag)
    options.add_argument("--window-size=1300,1500")
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


@pytest.fixture
def shown(browser, tmp_path):
    marked = np.zeros((200, 800), bool)
    marked[:50] = True
    panes = [Pane(IMAGE, "a", ("y", "x")), Pane(IMAGE[600:], "b", ("z", "x"), marked=marked)]
    sections = {
        "Cuts": viewer.viewer(panes, Scale(6.5, "µm"), IMAGE[100:]),
        "Other": viewer.viewer([Pane(np.zeros((1, 30)), "c", ("y", "x"))], Scale(1, UNIT)),
        "Foreign": "<script>document.title = 'taken'</script>",
    }
    (tmp_path / "page.html").write_bytes(page.page("mine", sections, viewer.script()))
    browser.get((tmp_path / "page.html").as_uri())
    waiting.WebDriverWait(browser, 60, 0.05).until(lambda _: len(found(browser, ".live")) == 2)
    return browser


def found(browser, selector):
    return browser.find_elements("css selector", selector)


def seen(browser, index=0):
    """What a pane puts on the screen."""
    png = found(browser, ".pane")[index].screenshot_as_png
    return np.array(Image.open(io.BytesIO(png)).convert("RGB"), int)


def mouse(browser, index=0, right=0, down=0):
    pane = found(browser, "canvas")[index]
    return webdriver.ActionChains(browser, 0).move_to_element_with_offset(pane, right, down)


def pointed(browser, *where):
    """The row, the column and the value that the page gives for a place in a pane."""
    mouse(browser, *where).perform()
    words = found(browser, "output")[0].text.replace(",", "").replace(":", "").split()
    return int(words[1]), int(words[3]), float(words[4])


def bar_in_pixels(browser):
    """The image's pixels that the bar covers on the screen, and those that its label says."""
    bar = found(browser, ".bar")[0]
    number, unit = bar.text.split()
    per_screen_pixel = (pointed(browser, 0, 150)[1] - pointed(browser, 0, -150)[1]) / 300
    return bar.rect["width"] * per_screen_pixel, float(number) * {"mm": 1e3, "µm": 1}[unit] / 6.5


def test_the_window_follows_its_sliders_and_boxes(shown):
    first = seen(shown)
    quarter, width = len(first) // 4, first.shape[1]
    assert first[10, 10].tolist() == [220, 40, 40]
    red, _, blue = seen(shown, 1)[5, width // 2]
    assert blue > red + 50
    for end, value in (("black", "0.4"), ("white", "0.6")):
        box = found(shown, f"[type=number][name={end}]")[0]
        box.send_keys(webdriver.Keys.CONTROL, "a", webdriver.Keys.NULL, value)
    expected = 255 * np.clip(((np.arange(width) + 0.5) / width - 0.4) / 0.2, 0, 1)
    np.testing.assert_allclose(seen(shown)[quarter, 2:-2, 0], expected[2:-2], atol=6)

    band = found(shown, ".window")[0].rect["width"]
    slider = found(shown, "[type=range][name=white]")[0]
    webdriver.ActionChains(shown, 0).drag_and_drop_by_offset(slider, 40, 0).perform()
    white = float(box.get_property("value"))
    assert white > 0.75
    assert seen(shown)[quarter, width * 6 // 10, 0] == pytest.approx(51 / (white - 0.4), abs=4)
    assert found(shown, ".window")[0].rect["width"] / band == pytest.approx(5 * white - 2, 0.02)
    found(shown, "[name=reset]")[0].click()
    np.testing.assert_array_equal(seen(shown), first)


def test_zoom_shows_single_pixels_and_keeps_the_bar_true(shown):
    def contrast():
        grey = seen(shown)[..., 0]
        return np.ptp(grey[len(grey) // 2 - 8 :][:16, grey.shape[1] // 2])

    assert contrast() < 12
    assert np.divide(*bar_in_pixels(shown)) == pytest.approx(1, 0.02)
    found(shown, "[name=actual]")[0].click()
    assert pointed(shown, 0, 100)[1] - pointed(shown, 0, -100)[1] == 200
    found(shown, "[name=zoom]")[0].click()  # its middle, which is eight times
    assert contrast() == pytest.approx(25, abs=3)
    assert np.divide(*bar_in_pixels(shown)) == pytest.approx(1, 0.03)

    before = pointed(shown, 0, 100, 50)
    assert before[2] == pytest.approx(IMAGE[before[:2]], abs=0.002)
    mouse(shown, 0, 100, 50).double_click().perform()
    assert pointed(shown, 0, 100, 50) == before
    assert pointed(shown, 0, -100)[1] == pytest.approx(before[1] - 25, abs=2)
    mouse(shown, 0, 100, 50).click_and_hold().move_by_offset(-180, -90).release().perform()
    assert pointed(shown, 0, -80, -40) == before
    assert pointed(shown, 1, -80)[1] == pytest.approx(before[1], abs=1)  # the other cut follows


def test_only_our_script_runs_and_text_stays_text(shown):
    assert shown.title == "mine"
    assert found(shown, ".bar")[-1].text.endswith(UNIT)
    assert not found(shown, "img")
    complaints = [entry["message"] for entry in shown.get_log("browser")]
    assert complaints
    assert all("Content Security Policy" in complaint for complaint in complaints)
