"""From a table of units to the design to run, before any outcome exists.

search       the whole route, and `plan`
population   the table's units, and what is assumed of their outcomes
candidates   the designs to compare, each as the options that `assign` would take
appraisal    the effect that each can detect, and the order that they come in
marketplace  the same for a marketplace, which has no bound
sizing       how large the experiment must be for a given effect
result       the `Plan`, and how it prints
"""
