"""Exposure mappings, and the probabilities of exposures under a design."""
