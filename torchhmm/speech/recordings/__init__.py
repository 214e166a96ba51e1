"""Recordings and their labels: reading, pairing and analysing them."""
