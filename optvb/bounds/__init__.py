"""Variance bounds: optimized, classical, or brought by the user."""
