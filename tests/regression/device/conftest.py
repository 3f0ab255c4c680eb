import jax
import pytest


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The programs take the form that an accelerator gets, and run wherever they would have."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
