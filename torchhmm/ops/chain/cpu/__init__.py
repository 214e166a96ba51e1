"""Numba twins of the chain's torch path.

A kernel takes the batch rows from `first_row` up to `stop_row`, so that threads can share a batch. In a row, a
*position* is an index into T, and a *step* counts only the `count` live positions, which `positions` lists.
"""
