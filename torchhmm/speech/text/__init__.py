"""From English text to labels, by Festival, and on to sound, sentence by sentence."""
