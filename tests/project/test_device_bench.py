"""`bench.device` must be right the first time that it meets a GPU. `.ci/run` also runs all of it, small."""

import os
import time

import numpy as np

from bench import device
from bench.device_jobs import Job


def test_a_row_that_fails_crashes_or_hangs_costs_only_itself(monkeypatch):
    worker = device.Worker(seconds=100)
    monkeypatch.setattr(device, "SECONDS_PER_ROW", 1)
    assert worker.run(int, "a|b").startswith("FAILED: ValueError: invalid literal")
    assert worker.run(os._exit, 1).startswith("FAILED: BrokenProcessPool")
    assert worker.run(time.sleep, 1000) == "FAILED: TimeoutError: over its time limit"
    assert worker.run(abs, -3) == 3
    worker.close()
    assert device.Worker(seconds=0).run(abs, -3) == "NOT RUN: out of time"


def test_a_wrong_result_is_reported(monkeypatch):
    for wrong in 1.01, np.nan:
        monkeypatch.setattr(device, "_job", lambda *_, wrong=wrong: Job(lambda: [1.0, wrong], lambda: [1.0, 1.0]))
        assert device.check("folds", "float32", True)[0].startswith("DIFFERS")
