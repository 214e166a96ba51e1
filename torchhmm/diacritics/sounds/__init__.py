"""Turns pronunciations into marked spellings."""
