"""Text decoding, safe writes and the model file. Imports nothing else of the package."""
