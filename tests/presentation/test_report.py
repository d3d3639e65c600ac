"""The report, as a browser shows it."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from example_fits import EXAMPLES, NAMES, example

import tunefield as tf
from tunefield.report import payload, write_report
from tunefield.report.methods import methods


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None
    )
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser, tmp_path):
    """Open a fit's report. Any error, dialog or request for another file fails the test."""
    page, faults = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True), []
    path = tmp_path / "report.html"
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))

    def open_report(fit):
        page.goto(write_report(fit, path).as_uri())
        page.wait_for_selector("#status", state="hidden", timeout=20_000)
        return page

    yield open_report
    page.close()
    assert not faults


COLOURS_BY_VIEW = """() => [...document.querySelectorAll("nav button")].map((tab) => {
  tab.click();
  const canvas = document.querySelector("#panels canvas");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return new Set(new Uint32Array(data.buffer)).size;
})"""


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_view_draws(show, name):
    page = show(example(name)[0])
    colours = page.evaluate(COLOURS_BY_VIEW)
    assert len(colours) >= 4
    assert min(colours) > 3
    assert "NaN" not in page.inner_text("main") + page.inner_html("#curve")


def test_a_click_shows_that_cells_numbers(show):
    fit = example("image")[0]
    page = show(fit)
    box = page.locator("#panels canvas").first.bounding_box()
    scale = min((box["width"] - 28) / 30, (box["height"] - 28) / 24)
    row, column = 3, 25
    page.mouse.click(
        box["x"] + box["width"] / 2 + (column - 14.5) * scale,
        box["y"] + box["height"] / 2 + (row - 11.5) * scale,
    )
    cell = 30 * row + column
    assert page.inner_text("#cell-name") == f"Cell {cell}"
    shown = page.locator("#numbers td").first.inner_text().removesuffix("°")
    assert float(shown) == pytest.approx(tf.tuning.preferred_angle(fit).value[cell], abs=0.51)
    page.keyboard.press("ArrowDown")
    assert page.inner_text("#cell-name") == f"Cell {cell + 30}"


def test_a_cell_without_data_has_a_curve_but_no_least_squares(show):
    page = show(example("scattered")[0])
    for cell, own in ((1, 0), (2, 1)):
        page.fill("#find-id", str(cell))
        page.press("#find-id", "Enter")
        assert page.locator("#curve polyline.mean").count() == 1
        assert page.locator("#curve polyline.own").count() == own


def test_names_stay_text(show):
    fit = example("volume")[0]
    ids = [f"{NAMES[3]}{cell}" for cell in range(len(fit.mean))]
    choice = {"statements": [NAMES[1]], "table": [{"method": NAMES[3], "error": 1.5}]}
    notes = {"cell_ids": ids, "input": {"paths": ["a/<i>.npz"]}, "settings": {"blank": NAMES[3]}}
    page = show(replace(fit, metadata=notes | {"choice": choice}))
    page.fill("#find-id", ids[7])
    page.press("#find-id", "Enter")
    assert page.inner_text("#cell-name") == f"Cell {ids[7]}"
    assert set(page.locator("#minor-views button").all_inner_texts()) == set(NAMES)
    assert page.inner_text("#evidence li") == NAMES[1]
    assert page.title() == "Tuning maps of <i>.npz"
    assert page.locator("img, b, h1 i").count() == 0


def test_a_map_too_large_for_a_page_is_thinned_and_says_so(show, monkeypatch):
    monkeypatch.setattr(payload, "MOST_VALUES", 8000)
    page = show(example("image")[0])
    assert "every 2 cells" in page.inner_text("#caption")
    page.fill("#find-id", "62")
    page.press("#find-id", "Enter")
    assert page.inner_text("#cell-name") == "Cell 62"


def test_the_methods_follow_the_fit():
    fit = example("scattered")[0]
    paragraph = methods(fit)
    for fact in ("120 cells", "θ, 2θ", "each cell's own", "2 chains of 200 draws", "seed 0"):
        assert fact in paragraph
    assert f"median {np.median(fit.trace['smoothing']):.3g}" in paragraph
    assert "Further settings" not in paragraph  # every field of the model has its sentence
    assert "Student" in methods(replace(fit, model=tf.Model(edge="student")))


def test_a_page_is_not_replaced_unless_asked(tmp_path):
    fit, path = example("single")[0], tmp_path / "a.html"
    path.write_text("mine")
    with pytest.raises(tf.InputError, match="overwrite"):
        write_report(fit, path)
    assert path.read_text() == "mine"
    assert "<html" in write_report(fit, path, overwrite=True).read_text()
