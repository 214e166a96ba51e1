"""The chain in torch operators, for any device. `routing` chooses a method for each row."""
