"""Every design, exposure, estimator and question, on populations that nobody chose."""
