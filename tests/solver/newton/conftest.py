import jax
import jax.numpy as jnp
import pytest

from jaxdca import Status
from jaxdca.solver.job import Job


@pytest.fixture(scope="module")
def no_takeover():
    """The whole matrix would mend any fault of the working sets, and so hide it. Here it gives up instead."""

    def give_up(self, search, newton):
        return search.replace(violations=None), jnp.int32(Status.STALLED)

    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Job, "_fall_back", give_up)
        yield
    jax.clear_caches()
