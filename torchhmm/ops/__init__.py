"""Dynamic programs: tensors in, tensors out."""
