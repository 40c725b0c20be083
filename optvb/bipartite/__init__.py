"""The analysis of experiments that treat one kind of unit and measure another."""
