"""Helpers for tests in a real browser."""

import csv

import pytest

driver = pytest.importorskip("playwright.sync_api", reason="the dev extra installs it")
expect = driver.expect
expect.set_options(timeout=30_000)
MARKS = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*(unlike|unusual|surpris|outlier):UserWarning"),
]


def open_offline(page, folder):
    page.context.set_offline(True)
    page.goto((folder / "index.html").as_uri())
    expect(page.locator("#entries :focus")).to_be_visible()


def enter(page, text, then):
    page.keyboard.type(text)
    page.keyboard.press("Enter")
    expect(page.locator("#now")).to_contain_text(then)


def load(page, content, then):
    data = content if isinstance(content, bytes) else content.encode()
    page.set_input_files("#file", {"name": "table.csv", "mimeType": "text/csv", "buffer": data})
    expect(page.locator("#now")).to_contain_text(then)


def save(page, path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save CSV").click()
    download.value.save_as(path)
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def shown(page):
    return float(page.inner_text("dd").split()[0])


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def readings(page, name="level"):
    return page.locator(f"td[data-name={name}]")
