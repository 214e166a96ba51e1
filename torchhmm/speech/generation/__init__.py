"""From labels to speech parameters."""
