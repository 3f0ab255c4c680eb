"""The way into JAX: pytrees, closures, lanes, meshes and precision. It knows nothing of optimisation."""
