"""Every new process pays for the size of these programs, so they must not grow unseen.

If one has to grow, raise its limit by what `python -m bench.compilation` shows to be worth it.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import compilation, data
from jaxdca import fit_path
from jaxdca.regression.host.eager import program, step
from jaxdca.solver.job import Job
from jaxdca.solver.newton import inner
from jaxdca.tracing.process import double_precision

pytestmark = [pytest.mark.x32, pytest.mark.cpu, pytest.mark.colab]

# These are the operations, with about a twentieth to spare on the oldest and the newest JAX, and the loops.
LIMITS = {
    "`solve`": (3400, 7),
    "its gradient": (4850, 11),
    "`solve_path(batch_size=10)`": (4700, 8),
    "the gradient of five folds' paths": (7300, 12),
}


def size(lowered):
    text = lowered.as_text()
    return len(re.findall(r'= "?(?:stablehlo\.|chlo\.|(?:func\.)?call )', text)), text.count("stablehlo.while")


@pytest.fixture
def inner_solves(monkeypatch):
    """It gets an entry whenever the inner solver is traced."""
    traces = []
    minimise = inner.minimise
    monkeypatch.setattr(inner, "minimise", lambda *arguments: traces.append(1) or minimise(*arguments))
    return traces


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", LIMITS)
def test_a_traceable_program_is_small_and_traces_its_solver_once(name, inner_solves):
    found = size(compilation.lowered(compilation.PROGRAMS[name]))
    assert np.all(np.less_equal(found, LIMITS[name])), found
    # Older versions of JAX do not find the first trace again under a `vmap`.
    assert 1 <= len(inner_solves) <= (2 if "folds" in name and jax.__version_info__ < (0, 12) else 1)


@pytest.mark.slow
def test_the_fall_back_is_a_small_part_of_solve(monkeypatch):
    whole = size(compilation.lowered(compilation.solve))[0]
    monkeypatch.setattr(Job, "_fall_back", lambda _, search, newton: (search.replace(violations=None), jnp.int32(0)))
    without = size(compilation.lowered(compilation.solve))[0]
    jax.clear_caches()
    assert without < whole < 1.35 * without


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "penalty", "limits"), [("squared", "l1", (1190, 4)), ("logistic", "mcp", (1870, 8))])
def test_the_program_of_fit_path_is_small(loss, penalty, limits, monkeypatch):
    calls = []
    monkeypatch.setattr(step, "solve_window", lambda *given: calls.append(given) or program.solve_window(*given))
    fit_path(*data.correlated(200, 300, loss), loss=loss, penalty=penalty, n_lams=3, lam_ratio=0.8, route="host")
    with double_precision():
        found = size(jax.jit(program._solve_window).lower(*calls[0]))
    assert np.all(np.less_equal(found, limits)), found


def test_kernels_that_differ_only_in_their_names_count_once():
    def twice(x, y):
        with jax.named_scope("fall_back"):
            first = jnp.sin(x) * 2
        return first, jnp.sin(y) * 2, jnp.cos(y[:7]) + 1

    counts = compilation.kernels(jax.jit(twice).lower(jnp.ones(100), jnp.ones(100)).compile().as_text())
    assert counts.total() == 2 and counts["the rest"] >= 1
