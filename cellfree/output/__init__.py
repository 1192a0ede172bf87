"""The forms in which a result or a capture is shown and saved."""
