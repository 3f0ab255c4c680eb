"""How XLA is to compile the programs of the two routes."""

from typing import Any

import jax

from ...tracing.process import default_platform


def for_small_loops(one_thread: bool) -> dict[str, Any]:
    """Return the options that compile a CPU program of many small kernels fastest, at no cost when it runs.

    With `one_thread`, products stay out of XLA's threaded library. Only then does XLA join the loops into
    one kernel; otherwise it hands the pieces from thread to thread, which takes as long as running them.
    """
    options: dict[str, Any] = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
    options.update(xla_backend_optimization_level=1, xla_cpu_prefer_vector_width=512)
    options.update(xla_llvm_enable_alias_scope_metadata=False, xla_llvm_enable_noalias_metadata=False)
    recent: dict[str, Any] = {"xla_cpu_use_new_xtile_lowering": False}
    recent.update({"xla_cpu_experimental_ynn_fusion_type": ""} if one_thread else {})
    return next(filter(_understood, (options | recent, options)), {})


def for_the_device() -> dict[str, Any]:
    """Return the options for the device route.

    For a GPU, recent versions of XLA compile every fused kernel in several ways, in order to time them. That takes half
    of the compilation, and most of our kernels are too small to differ.
    """
    options = {"xla_gpu_experimental_enable_fusion_autotuner": False}
    return options if default_platform() == "gpu" and _understood(options) else {}


def _understood(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options)()
    except Exception:  # The options that XLA knows, and what it raises for others, vary by version.
        return False
    return True
