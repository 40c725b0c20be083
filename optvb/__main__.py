"""`python -m optvb`."""

from optvb.cli import main

main(prog_name="optvb")
