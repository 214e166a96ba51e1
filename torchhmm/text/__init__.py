"""Text as the models see it: corpus formats, the tokenizer, words and their spelling, spans, and numbering."""
