"""Designs for experiments that treat one kind of unit and measure another."""
