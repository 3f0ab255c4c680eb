"""The way into JAX: pytrees, closures, lanes, meshes and users' arguments. It knows nothing of optimisation."""
