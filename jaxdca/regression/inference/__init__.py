"""Intervals after selection: the root of a score that is orthogonal to the selected controls.

`controls.py` selects the columns that explain y, and refits them without a penalty. `directions.py` adds for each
column of interest those that explain it. That is the double selection of Belloni, Chernozhukov and Hansen (2014), with
forward selection for both (`forward.py`). `debias.py` then finds the root (`line.py`) and its sandwich (`variance.py`).
"""
