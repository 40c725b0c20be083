"""The covariance of an estimator's coefficients, and which outcomes are seen together."""
