"""Triton twins of the chain's torch path. One program runs the whole time loop of a row.

A step's scores go through memory, in tiles of states and of the ways between them. So one kernel serves any number
of states, and dense, per-position and banded transitions alike.

In a row, a *position* is an index into T, and a *step* counts only the `count` live positions, which `positions` lists.
A workspace whose name begins with `wide` is the float64 twin of another, for the rows that float32 cannot handle.
"""
