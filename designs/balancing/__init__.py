"""Designs that balance covariates between the arms."""
