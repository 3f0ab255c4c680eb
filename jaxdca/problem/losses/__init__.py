"""The smooth part `f`. A loss on rows is also a family of `fit_path`: one class says all about it."""
