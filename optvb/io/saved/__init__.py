"""Saved bounds and designs. docs/saved-bounds.md defines the format, which is kept for ever."""
