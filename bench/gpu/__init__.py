"""What a GPU would run, counted without one. `python -m bench.gpu` prints the table."""
