"""The report, in a browser."""

import shutil
from pathlib import Path

import pytest
import torch
from playwright.sync_api import sync_playwright
from scipy import stats

from sbi_semple import infer
from seeds import SEED

NAMES = ["<script>alert(1)</script>", '"><img src=x>$a_{']


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_it_loads_nothing_and_shows_names_as_text_at_a_phones_width():
    prior = dict.fromkeys(NAMES, stats.norm())
    posterior = infer(lambda t: t + torch.randn_like(t), prior, [0.5, 0.0], 1000, seed=SEED)
    posterior.save_report(path := Path("report.html").resolve())
    events, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 375, "height": 700})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda each: events.append(each))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert page.locator("figcaption").all_inner_texts() == NAMES
        assert page.locator("h2").all_inner_texts() == [
            "Can I trust it?",
            "What did we learn?",
            "Does the model reproduce the data?",
            "What was read and run?",
        ]
        assert page.locator("h3").all_inner_texts() == [
            "No reason for doubt was found",
            "Parameters",
            "Posterior and prior",
            "Pairs",
            "Rounds",
            "To repeat this run",
        ]
        assert page.evaluate("document.scripts.length") == 0
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert not events
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
