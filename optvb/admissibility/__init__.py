"""Is a bound, or a variance estimator, valid? And does it waste precision?"""
