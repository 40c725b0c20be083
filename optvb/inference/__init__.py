"""From a bound and data to an estimate, a standard error and an interval."""
