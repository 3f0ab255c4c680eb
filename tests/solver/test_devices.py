"""Sharding over four virtual CPU devices, and lowering for accelerators."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxdca import losses, penalties, shard_rows, solve, solve_path
from tests.textbook import regression

pytestmark = pytest.mark.cpu
A, b = regression(n=203, p=7, loss="logistic")
A[abs(A) < 0.5] = 0
LAMS = np.geomspace(0.1, 0.01, 6)
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,), devices=jax.devices("cpu"))


def collectives(compiled):
    """The kind and result type of each collective in the program."""
    pattern = r"= (\(.*?\)|\S+) (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    return [(kind, result) for result, kind in re.findall(pattern, compiled.as_text())]


def with_gradient(function):
    """`function(loss, scale)` gives solutions; this adds derivatives in `scale` and in the targets."""

    def total(scale, b, loss):
        sols = function(loss.replace(b=b), scale)
        return (sols.x**2).sum() + sols.objective.sum(), sols.x

    return jax.jit(lambda loss: jax.grad(total, (0, 1), has_aux=True)(1.0, loss.b, loss))


def assert_same(found, expected):
    ((in_scale, in_b), x), ((scale_expected, b_expected), x_expected) = jax.device_get((found, expected))
    np.testing.assert_allclose(x, x_expected, atol=1e-9)
    np.testing.assert_allclose(in_scale, scale_expected, rtol=1e-6)
    np.testing.assert_allclose(in_b[:203], b_expected, atol=1e-7)


@pytest.mark.parametrize(
    ("form", "kind"), [("dense", AxisType.Auto), pytest.param("sparse", AxisType.Explicit, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_sharded_rows_need_only_small_reductions(form, kind):
    loss = losses.Logistic(FORMS[form](A), b)
    run = with_gradient(lambda loss, scale: solve_path(loss, penalties.L1(), scale * LAMS[:2]))
    sharded = shard_rows(loss, mesh(kind))
    assert all(len(leaf.addressable_shards[0].data) * 4 == len(leaf) for leaf in jax.tree.leaves(sharded))
    compiled = run.lower(sharded).compile()
    assert_same(compiled(sharded), run(loss))
    found = collectives(compiled)
    assert {kind for kind, _ in found} == {"all-reduce"}
    sizes = [
        np.prod([int(n) for n in dims.split(",") if n]) for _, r in found for dims in re.findall(r"\[([\d,]*)\]", r)
    ]
    assert max(sizes) <= 2 * 7  # lanes by columns: nothing that grows with the rows


@pytest.mark.parametrize(
    ("form", "kind", "batch_size"), [("dense", AxisType.Explicit, None), ("sparse", AxisType.Auto, 1)]
)
@pytest.mark.slow
def test_sharded_lambdas_match_with_uneven_counts(form, kind, batch_size):
    loss, options = losses.Logistic(FORMS[form](A), b), {"batch_size": batch_size, "tol": 1e-11}
    runs = [
        with_gradient(
            lambda loss, scale, mesh=choice: solve_path(loss, penalties.L1(), scale * LAMS, mesh=mesh, **options)
        )
        for choice in (mesh(kind), None)
    ]
    assert_same(runs[0](loss), runs[1](loss))


@pytest.mark.slow
def test_sharded_lambdas_never_communicate():
    loss, lams = (losses.Logistic(A, b), jax.device_put(LAMS[:4], NamedSharding(mesh(), PartitionSpec("devices"))))
    assert len(solve_path(loss, penalties.L1(), lams).x.addressable_shards[0].data) == 1
    compiled = (
        jax.jit(lambda loss, lams: solve_path(loss, penalties.L1(), lams, mesh=mesh())).lower(loss, lams).compile()
    )
    assert collectives(compiled) == [] and " while(" in compiled.as_text()


@pytest.mark.slow
def test_explicit_axes_work_on_arrays_and_are_refused_as_a_context():
    explicit = mesh(AxisType.Explicit)
    rows = jax.device_put((A[:200], b[:200]), NamedSharding(explicit, PartitionSpec("devices")))
    expected = solve(losses.Logistic(A[:200], b[:200]), penalties.L1(0.02)).x
    np.testing.assert_allclose(solve(losses.Logistic(*rows), penalties.L1(0.02)).x, expected, atol=1e-9)
    with pytest.raises(ValueError, match="AxisType.Auto"):
        jax.jit(lambda A, b: solve(losses.Logistic(A, b)))(*rows)
    with jax.set_mesh(explicit), pytest.raises(ValueError, match="AxisType.Auto"):
        solve(losses.Logistic(A, b))
    with pytest.raises(ValueError, match="not both"):
        solve_path(shard_rows(losses.Logistic(A, b), explicit), penalties.L1(), LAMS, mesh=explicit)


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("form", FORMS)
def test_export_for_accelerators(form, platform):
    def total(lam, loss):
        path = solve_path(loss, penalties.L1MinusL2(), lam * LAMS, batch_size=3)
        return solve(loss, penalties.MCP(lam)).x.sum() + path.x.sum()

    loss = losses.Logistic(FORMS[form](A), b)
    leaves, tree = jax.tree.flatten(loss)
    function = jax.jit(lambda lam, *leaves: jax.value_and_grad(total)(lam, tree.unflatten(leaves)))
    text = jax.export.export(function, platforms=[platform])(0.1, *leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "stablehlo.while" in text and "callback" not in text
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products) and (products or form == "sparse")


@pytest.mark.slow
def test_the_lanes_of_a_vmap_stay_on_their_devices():
    Y = np.random.default_rng(0).standard_normal((8, len(A)))

    def total(Y):
        x = jax.vmap(lambda y: solve_path(losses.Squared(A, y), penalties.L1(), LAMS[:2], tol=1e-12).x)(Y)
        return (x**2).sum(), x

    spread = jax.device_put(Y, NamedSharding(mesh(), PartitionSpec("devices")))
    paths = jax.jit(lambda Y: total(Y)[1]).lower(spread).compile()
    assert not collectives(paths)
    assert paths(spread).addressable_shards[0].data.shape == (2, 2, 7)
    # Seven lanes do not divide among the devices.
    slopes, x = jax.device_get(jax.jit(jax.grad(lambda Y: total(Y[:7]), has_aux=True))(spread))
    for y, path, slope in zip(Y, x, slopes, strict=False):
        expected = 0
        for lam, fit in zip(LAMS, path, strict=False):
            on = A[:, fit != 0]
            gradient = A.T @ (A @ fit - y) / len(A)
            np.testing.assert_allclose(gradient[fit != 0], -lam * np.sign(fit[fit != 0]), atol=1e-10)
            assert np.all(abs(gradient) <= lam + 1e-10)
            expected = expected + 2 * on @ np.linalg.solve(on.T @ on, fit[fit != 0])
        np.testing.assert_allclose(slope, expected, atol=1e-8)
