"""Estimands, and the estimators that aim at them."""
