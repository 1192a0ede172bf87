"""Data on its way between a parent and its children."""
