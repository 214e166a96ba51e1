"""Kernels that read and write text as bytes, so that no Python object is made for a word."""
