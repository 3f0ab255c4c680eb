"""Benchmarks. Run each as `python -m bench.NAME` from a clone."""

import os

os.environ["JAXDCA_CACHE"] = "off"  # never the user's
