"""One lasso over several processes, each of which loads only its own rows. On one machine:

    python examples/multi_host.py 127.0.0.1:9911 2 0 & python examples/multi_host.py 127.0.0.1:9911 2 1

On a cluster, give every process the address of process 0.
"""

import sys

import jax
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import losses, penalties


def load_rows(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands for reading this process's own file. The processes need not have equally many rows."""
    rng = np.random.default_rng(rank)
    A = rng.standard_normal((101 + 30 * rank, 8)) * (rng.random((101 + 30 * rank, 8)) < 0.5)
    return A, A[:, 0] - 2 * A[:, 3] + 0.1 * rng.standard_normal(len(A))


def main(address: str, n_processes: int, rank: int) -> None:
    # By default JAX listens on every interface, and asks cloud services which cluster it is in.
    jax.distributed.initialize(
        address, n_processes, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    A, b = load_rows(rank)
    for matrix in A, scipy.sparse.csr_array(A):
        sol = jaxdca.solve(jaxdca.shard_rows(losses.Squared(matrix, b), mesh), penalties.L1(0.05))
        print("x =", np.asarray(sol.x).tolist(), flush=True)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
