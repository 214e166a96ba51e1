"""Training a voice from recordings and labels."""
