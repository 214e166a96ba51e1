"""BiLSTM taggers over word and character embeddings, with or without a CRF on top."""
