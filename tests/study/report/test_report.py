import base64
import os
import re
import shutil
from xml.etree import ElementTree

import pytest
from support import QUICK, TWO_INPUTS, needs, write

import surrogate_uq as uq
from surrogate_uq.study.report.answers import answers

TITLE, NAME = "Poutre <b>élancée</b> & $x^$ <script>document.title='run'</script>", "<i>$\\coût$ & co"
STUDY = f"""
title = "{TITLE}"
inputs.'{NAME}' = {{ law = "uniform", low = 0, high = 1, unit = "$/<m>$" }}
inputs."=a" = {{ law = "normal", mean = 1, std = 0.2 }}
outputs."$y_{{$<u>" = {{ unit = "€ & $" }}
simulator.python = "model.py:f"
surrogates.candidates = ["linear", "chaos"]
failure = [{{ above = 2.2, budget = 30 }}]
"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write(folder, "def f(**x):\n    return sum(x.values()) if min(x.values()) > 0.06 else None\n", "model.py")
    return uq.run_study(write(folder, STUDY))


def test_the_page_is_self_contained_and_names_stay_text_in_plots(result):
    page = (result.folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page) and "<script" not in page
    images = [base64.b64decode(data).decode() for data in re.findall(r"svg\+xml;base64,([^\"]+)", page)]
    assert len(images) > 12 and all(ElementTree.fromstring(image).tag.endswith("svg") for image in images)
    assert any("coût" in image for image in images)
    assert (result.folder / "runs.csv").read_text().startswith(f"{NAME},'=a,")


def test_results_show_convert_and_plot(result):
    import matplotlib.pyplot as plt

    (found,), (model,) = result.outputs.values(), result.surrogates.values()
    for shown in (found["propagation"], found["sobol"], found["main_effects"], *found["failures"], model.comparison_):
        assert "<table>" in shown._repr_html_() and "<i>" not in shown._repr_html_() and len(shown.to_frame()) >= 2
        ax = shown.plot()
        assert ax.has_data() and shown.plot(ax) is ax
        plt.close(ax.figure)
    assert found["sobol"].to_frame().loc[NAME, "total_order"] == found["sobol"].total_order[NAME].estimate


@pytest.mark.long
@needs("chromium", "chromedriver")
def test_in_a_browser_at_desktop_and_phone_width(result):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync"
    )
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        for width in (1280, 360):
            metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
            browser.get((result.folder / "report.html").as_uri())
            assert browser.title == browser.find_element("tag name", "h1").text == TITLE
            assert browser.execute_script("return document.documentElement.scrollWidth") <= width
            assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
            questions = browser.find_elements("tag name", "dt")
            assert len(questions) == 5 and (width < 1000 or questions[-1].location["y"] < 800)
        assert "Where runs failed" in browser.find_element("tag name", "main").text


def test_a_bootstrap_is_on_the_first_screen(tmp_path, no_report):
    text = f"{TWO_INPUTS}[outputs]\ny = {{ formula = 'a + b' }}\n{QUICK}[[bootstrap]]\nruns = 40"
    sentences = answers(uq.run_study(write(tmp_path, text)), "y")["What it does"]
    assert any(sentence.startswith("By bootstrap, the mean of y") for sentence in sentences)
