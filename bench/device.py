"""Lasso paths on whatever device JAX finds, in float32. It needs no data and no peer."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import losses, penalties

from . import data
from .common import median_time, report, table
from .referee import judge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--columns", type=int, default=2000)
    args = parser.parse_args()
    print(f"device: {jax.devices()[0].device_kind} ({jax.default_backend()}), {jax.device_count()} of them")
    X, y = data.correlated(args.rows, args.columns)
    X, y = data.standardised(X).astype(np.float32), (y - y.mean()).astype(np.float32)
    lams = np.max(abs(X.T @ y)) / len(y) * np.geomspace(1, 0.01, 100)
    work, resident = data.Workload(X.astype(float), y.astype(float), "squared", lams), jnp.asarray(X)
    loss, options = losses.Squared(resident, y), {"penalty": "l1", "lams": lams, "standardize": False}
    runs = {
        "`solve_path`, one `vmap`": lambda: jaxdca.solve_path(loss, penalties.L1(), lams, tol=1e-4).x,
        "`solve_path`, `batch_size=10`": lambda: (
            jaxdca.solve_path(loss, penalties.L1(), lams, tol=1e-4, batch_size=10).x
        ),
        "`solve_path`, `batch_size=1`": lambda: jaxdca.solve_path(loss, penalties.L1(), lams, tol=1e-4, batch_size=1).x,
        "`fit_path`, device route": lambda: jaxdca.fit_path(resident, y, route="device", **options).coef,
        "`fit_path`, host route": lambda: jaxdca.fit_path(X, y, route="host", **options).coef,
    }
    rows = []
    for name, run in runs.items():
        violation = judge(work, "l1", np.asarray(run(), float), np.zeros(100))[0].max()
        rows.append([name, f"{median_time(run, 3, warm=False):.3g}", f"{violation:.1e}"])
    report("device", table([f"100 lambdas, {args.rows} x {args.columns}", "seconds", "violation"], rows))


if __name__ == "__main__":
    main()
