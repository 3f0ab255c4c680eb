"""Intervals after selection: one Newton step on a score that is orthogonal to the selected controls.

`controls.py` selects the columns that explain y, and refits them without a penalty. `debias.py` adds for each column of
interest those that explain it, and takes the step. That is the double selection of Belloni, Chernozhukov and Hansen
(2014), with forward selection for both (`forward.py`). `variance.py` has the sandwich.
"""
