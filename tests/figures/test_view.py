"""The page that shows the voids in three dimensions."""

import html
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from support import BOX, bubbles, smooth_fields, succeeds
from writers.run_folders import grid_run

import avism_cli
from avism_cli.figures.view import trace_surfaces
from avism_cli.results.output import as_run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
@pytest.mark.slow
def test_the_page_works_in_a_browser_without_a_network(tmp_path):
    folder = grid_run(tmp_path / '<b>&"', bubbles(24, ((-15, 0, 0), 20), ((25, 25, 25), 13)))
    succeeds("run", cwd=folder)
    succeeds("view", folder, "-o", tmp_path / "voids.html")
    errors, requests = [], []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=["--enable-unsafe-swiftshader"])
        page = browser.new_page(offline=True)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "voids.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        assert page.inner_text("#title").startswith('<b>&", snapshot 1') and not page.query_selector("h1 b")
        drawn = "document.getElementById('scene').data"
        whole, height = page.evaluate(f"[{drawn}[0].i.length, {drawn}[1].z[0][0]]")
        assert page.inner_text("#count") == "2 of 2 voids shown"
        highest = f"Math.max(...{drawn}[0].z)"
        assert page.evaluate(highest) > 30
        page.click("#cut")
        assert page.evaluate(highest) == pytest.approx(height, abs=1) and page.evaluate(f"{drawn}[0].i.length") < whole
        page.click("#cut")
        page.press("#radius", "End")
        page.press("#slice", "Home")
        assert page.inner_text("#count") == "1 of 2 voids shown"
        assert 0 < page.evaluate(f"{drawn}[0].i.length") < whole
        assert page.evaluate(f"{drawn}[1].z[0][0]") < height
        browser.close()
    assert not errors and [url for url in requests if not url.startswith(("data:", "blob:"))] == [
        (tmp_path / "voids.html").as_uri()
    ]


def test_a_surface_across_a_face_is_whole_and_holds_its_voids_volume():
    fields = bubbles(40, ((38, 0, -39), 22))
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=BOX, periodic=True, method="isotropic")
    surfaces = trace_surfaces(as_run(found), 0, 10**5)
    (void,), (points,), (faces,) = surfaces.voids, surfaces.vertices, surfaces.triangles
    assert abs(np.linalg.det(points[faces]).sum()) / 6 == pytest.approx(void["volume"], rel=0.05)
    np.testing.assert_allclose(points.mean(axis=0), [void[f"geometric_{axis}"] for axis in "xyz"], atol=0.5)


def test_a_thinned_page_says_what_it_leaves_out(random, monkeypatch):
    fields = smooth_fields(random, 48)
    found = avism_cli.find_voids_in_fields(fields[0], fields[1:], box=200, periodic=True, method="isotropic")
    assert "left out" not in avism_cli.view(found).html.rpartition("const data")[2]
    monkeypatch.setattr("avism_cli.figures.view._TRIANGLES", 3000)
    page = avism_cli.view(found)
    assert "are left out" in page.html.rpartition("const data")[2] and html.escape(page.html) in page._repr_html_()
