"""Splitting raw English text into tokens and sentences."""
