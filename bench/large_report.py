"""The cost of writing a 710 × 710 map's result, and of using its report in Chromium.

python bench/large_report.py
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

import tunefield as tf
from tunefield.workflow import Settings, prepare
from tunefield.workflow.outputs import write_result

SLOWEST_VIEW = """() => Math.max(...[...document.querySelectorAll("nav button")].map((tab) => {
  const start = performance.now();
  tab.click();
  return performance.now() - start;
}))"""


def main(folder: Path) -> None:
    sim = tf.simulate.orientation_map(710, double_angle=True, rng=0)
    arrays = {"responses": sim.responses + 2, "orientation_deg": sim.stimuli}
    np.savez(folder / "map.npz", mask=sim.graph.mask, **arrays)
    made = prepare(Settings(input=folder / "map.npz"))
    options = {"model": tf.Model(), "draws": 200, "warmup": 100, "rng": 0}
    fit = tf.fit(made.recording.responses, made.design, made.graph, **options)
    start = time.perf_counter()
    write_result(fit, made.recording, made.settings, folder)
    report = folder / "report.html"
    print(f"all files written in {time.perf_counter() - start:.1f} s")
    print(f"report of {report.stat().st_size / 1e6:.0f} MB")
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        start = time.perf_counter()
        page.goto(report.as_uri())
        page.wait_for_selector("#status", state="hidden")
        print(f"opens in {time.perf_counter() - start:.1f} s")
        start = time.perf_counter()
        page.locator("#panels canvas").first.click()
        print(
            f"a click shows {page.inner_text('#cell-name')} in {time.perf_counter() - start:.2f} s"
        )
        print(f"the slowest view draws in {page.evaluate(SLOWEST_VIEW) / 1000:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
