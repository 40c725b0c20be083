"""The recipe of an analysis, and the one way in which it is carried out.

Each door (`effects`, `analyze`, `compare`, `simulate` and the command line) builds an `Analysis`
(`recipe`) and lines up its `Measurements` (`measurements`). `run` takes those to results.
"""
