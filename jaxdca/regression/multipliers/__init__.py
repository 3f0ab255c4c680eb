"""The route for a table whose problem needs the method of multipliers: a loss with kinks, or no exact prox.

The host chooses a working set of columns and checks the others. The solver's own outer loop does the rest, on a dense
copy of that set.
"""
