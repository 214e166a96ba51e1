"""Restoring vowel marks to Urdu, Arabic and other scripts."""
