"""Before the experiment: what a design allows, and how its analyses would perform."""
