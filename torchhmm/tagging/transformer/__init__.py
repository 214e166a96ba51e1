"""Taggers that fine-tune a pretrained Hugging Face encoder, with or without a CRF on top."""
