"""Designs that do not look at covariates."""
