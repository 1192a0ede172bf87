"""Readers for the files that users bring: text, positions and channels.

docs/reference/files.md describes them.
"""
