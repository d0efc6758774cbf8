"""What TensorBoard shows after the demo, in a real browser and with no click.

``SCREENSHOT=docs/figures/tensorboard.png make test-slow`` renews the manual's picture.
"""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from itertools import pairwise
from statistics import median

import pytest

from torch_minmax.recipes.cli import main
from torch_minmax.recipes.training import checkpoint

BROWSER, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.slow
WIDTH, HEIGHT = 1920, 1080
OFFLINE = "--disable-background-networking --disable-component-update --disable-sync --disable-quic"


@contextlib.contextmanager
def tensorboard(folder):
    command = [sys.executable, "-m", "tensorboard.main", "--host=127.0.0.1", "--port=0"]
    with subprocess.Popen(
        [*command, f"--logdir={folder}"], stderr=subprocess.PIPE, text=True
    ) as it:
        try:
            yield next(
                found[0] for line in it.stderr if (found := re.search(r"http://127\S+", line))
            )
        finally:
            it.terminate()


def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    for flag in ["--headless", "--disable-gpu", "--no-first-run", *OFFLINE.split(), *as_root]:
        options.add_argument(flag)
    driver = webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
    screen = {"width": WIDTH, "height": HEIGHT, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    return driver


def first_screen(folder):
    """The titles of the cards in view, and their pictures' widths."""
    from selenium.webdriver.support.ui import WebDriverWait

    with tensorboard(folder) as address, browser() as page:

        def all_of(selector, within=page):
            return within.find_elements("css selector", selector)

        def in_view():
            return [x for x in all_of("card-view") if x.rect["y"] + 300 <= HEIGHT]

        def drawn(_):
            loaded = all(x.get_property("naturalWidth") for x in all_of("card-view img"))
            ready = all(all_of("img, line-chart", card) for card in in_view())
            return len(in_view()) >= 5 and ready and loaded and not all_of("card-view mat-spinner")

        for attempt in range(5):  # the page shows what the server had read when it was opened
            page.get(address)
            if len(WebDriverWait(page, 60).until(lambda _: all_of(".run-color-swatch"))) >= 14:
                break
            assert attempt < 4, "TensorBoard did not find every run"
        WebDriverWait(page, 60).until(drawn)
        if os.environ.get("SCREENSHOT"):
            page.save_screenshot(os.environ["SCREENSHOT"])
        cards = {
            all_of("tb-truncated-path", card)[0].get_property("textContent"): card
            for card in in_view()
        }
        widths = [x.rect["width"] for card in cards.values() for x in all_of("img", card)]
        return list(cards), widths


def on_the_ring(folder, name, measure):
    history = checkpoint.load(folder / "mixture" / name / "checkpoint.pt")["history"]
    return [value for _, value in history[f"{measure}/last"]]


def swing(values):
    """The usual change from one measure to the next, in the second half."""
    return median(abs(after - before) for before, after in pairwise(values[len(values) // 2 :]))


def test_the_demo_and_its_first_screen(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    rows = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()[-14:]]
    verdicts = {(game, name.split()[0]): verdict for game, name, verdict, *_ in rows}
    assert verdicts.pop(("Dirac-GAN", "GDA")) == "diverged"
    assert verdicts.pop(("Self-play", "Adam")) != "converged"
    assert verdicts["Self-play", "ConsensusOpt"] == "converged"
    assert [x for (game, _), x in verdicts.items() if game == "Dirac-GAN"] == ["converged"] * 4
    play = json.loads((tmp_path / "self-play" / "summary.json").read_text())["runs"]
    cycling = play.pop("Adam")["worst_at_constant_rate"]["exploitability"]
    for name, run in play.items():  # a brake can stop a run short, and the verdict must say so
        last, solution = (run["end"][f"exploitability/{x}"] for x in ("last", "real"))
        assert 2 * last < cycling and (run["verdict"] != "converged" or last < 2 * solution), name
    adam, swings = on_the_ring(tmp_path, "Adam", "within_3_deviations"), []
    for name in ("HGD", "ConsensusOpt", "ExtraGradient", "SecondOrderPerseus"):
        precision = on_the_ring(tmp_path, name, "within_3_deviations")
        assert on_the_ring(tmp_path, name, "modes")[-1] == 8, name
        assert max(precision[-5:]) > 0.8, name
        swings.append(swing(precision))
    assert median(swings) < swing(adam)  # in so short a run, one of them may still be on its way

    if not (BROWSER and DRIVER):
        pytest.skip("the first screen needs chromium and chromedriver on PATH")
    titles, widths = first_screen(tmp_path)
    assert [title.partition("/")[2] for title in titles[:5]] == [
        "Dirac-GAN curves",
        "Dirac-GAN paths",
        "Ring curves",
        "Ring samples",
        "Self-play curves",
    ]
    assert min(widths[:5]) >= 250
