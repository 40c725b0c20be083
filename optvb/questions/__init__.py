"""What can be asked of a contrast: its plain effect, subgroups, weights, ratios and compliers.

Each is a smooth function of the exposures' estimated means. To first order, its error is that of
the plain estimator on another outcome, the linearized one. A variance bound holds for all outcomes,
so the one bound of a contrast serves every question about it. Start reading at `asking.answers`.
"""
