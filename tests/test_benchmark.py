"""How the benchmark for accelerators chooses its batch, on devices that are only described."""

import importlib
import math
from pathlib import Path

import pytest


@pytest.fixture
def choose_batch(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("accelerator").choose_batch


@pytest.mark.parametrize(
    ("seconds_at", "expected"),
    [
        (lambda batch: batch, 129),  # busy from the start
        (lambda batch: max(batch, 2000), 2064),  # idle until 2,000
        (lambda batch: batch**0.3, 258),  # small increases add up
        (lambda batch: 1 if batch < 1000 else math.inf, 516),  # short of memory
        (lambda batch: 1, 8256),
    ],
)
def test_the_batch_doubles_while_it_is_nearly_free_and_fits(choose_batch, seconds_at, expected):
    batch, times = choose_batch(seconds_at, 129, 10_000)
    assert batch == expected and all(map(math.isfinite, times.values()))


def test_a_device_too_small_for_any_batch_is_reported(choose_batch):
    with pytest.raises(SystemExit, match="Not even a batch of 128"):
        choose_batch(lambda batch: math.inf, 128, 10_000)
