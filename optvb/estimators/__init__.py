"""Estimands, and the linear estimators that aim at them."""
