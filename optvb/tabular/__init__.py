"""From a table and some options to an assignment, a saved bound or an analysis.

The command line and `optvb.effects` are two front ends of this layer. Each turns its arguments into
a `TableRequest`, and spells the options that a message names in its own way.
"""
