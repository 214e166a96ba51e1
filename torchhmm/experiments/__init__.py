"""Runs a config: trains and scores its models, logs to TensorBoard and writes the report."""
