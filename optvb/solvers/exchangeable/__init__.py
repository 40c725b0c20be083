"""Solvers for problems whose units are exchangeable, which work on many small blocks at once."""
