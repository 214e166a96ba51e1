"""The torch path over a packed forest. It takes all the edges whose parents are on one level at once."""
