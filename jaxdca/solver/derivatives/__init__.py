"""Derivatives of a solution, from its fixed-point equation."""
