import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import sklearn.covariance

from examples import (
    complete_matrix,
    fourier_sampling,
    graphical_lasso,
    learn_dictionary,
    multi_host,
    robust_pca,
    sparse_layer,
)
from jaxdca import losses, penalties, solve
from tools import ROOT


@pytest.mark.x32
@pytest.mark.slow
def test_the_graphical_lasso_and_its_gradient_are_those_of_scikit_learn_and_tuning_ends_at_a_minimum():
    train, validation = graphical_lasso.covariances()

    def theirs(lam):
        return sklearn.covariance.graphical_lasso(np.asarray(train, float), lam, tol=1e-10, enet_tol=1e-12)[1]

    def their_loss(lam):
        return np.sum(np.asarray(validation, float) * theirs(lam)) - np.linalg.slogdet(theirs(lam))[1]

    np.testing.assert_allclose(graphical_lasso.fit(0.1, train), theirs(0.1), atol=1e-3)
    slope = jax.grad(lambda lam: graphical_lasso.deviance(graphical_lasso.fit(lam, train), validation))(0.1)
    assert float(slope) == pytest.approx((their_loss(0.1001) - their_loss(0.0999)) / 2e-4, rel=0.01)
    tuned = graphical_lasso.main()
    assert their_loss(tuned.lam) < min(their_loss(0.7 * tuned.lam), their_loss(1.4 * tuned.lam)) and tuned.found > 0.9


@pytest.mark.x32
@pytest.mark.slow
def test_every_atom_of_a_dictionary_is_recovered():
    cosines = learn_dictionary.main()
    assert len(cosines) == 24 and cosines.min() > 0.99


@pytest.mark.x32
@pytest.mark.slow
def test_training_a_sparse_layer_beats_training_only_the_head_and_its_codes_stay_sparse():
    head, whole = sparse_layer.main().values()
    assert whole.accuracy > max(0.93, head.accuracy + 0.1) and 1 < whole.active < 12


@pytest.mark.slow
def test_two_processes_on_loopback_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env.update(JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", PYTHONPATH=str(ROOT), JAX_ENABLE_COMPILATION_CACHE="0")
    command = [sys.executable, multi_host.__file__, address, "2"]
    processes = [subprocess.Popen([*command, rank], env=env, stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        printed = "".join(process.communicate(timeout=180)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert [process.returncode for process in processes] == [0, 0]
    found = [json.loads(line.partition("x =")[2]) for line in printed.splitlines() if "x =" in line]
    A, b = map(np.concatenate, zip(multi_host.load_rows(0), multi_host.load_rows(1), strict=True))
    np.testing.assert_allclose(found, [solve(losses.Squared(A, b), penalties.L1(0.05)).x] * 4, atol=1e-9)


@pytest.mark.x32
@pytest.mark.slow
@pytest.mark.parametrize("example", [complete_matrix, robust_pca, fourier_sampling], ids=lambda module: module.__name__)
def test_a_nonconvex_penalty_recovers_what_its_convex_twin_cannot(example, tmp_path):
    convex, nonconvex = example.main(tmp_path / "picture.png").values()
    assert nonconvex < 0.01 and convex > 0.05 and (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
