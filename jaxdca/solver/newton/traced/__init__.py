"""The driver that runs proximal Newton inside a compiled program, with fixed shapes, under `jit` and `vmap`."""
