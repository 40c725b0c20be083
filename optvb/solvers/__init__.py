"""Arrays in, arrays out. Nothing here knows of designs or tables.

Notation, throughout: A is the covariance, Ω the unobservable pairs, S the slack, B = A + S the
bound. B is valid when S ⪰ 0 and B is zero on Ω. Y is a dual variable on Ω, and Z ⪰ 0 the dual
variable of S ⪰ 0. M₊ is the positive spectral part of M.
"""
