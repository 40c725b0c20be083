"""Solvers for problems whose units are exchangeable, which work on many small cones at once."""
