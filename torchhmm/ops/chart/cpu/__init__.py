"""Numba twins of the chart's torch path."""
