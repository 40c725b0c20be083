"""Checks of a bound's matrix B for its problem, before any outcome is seen."""

from designs.messages import in_python, option
from optvb.advice import Advice, Stage
from optvb.matrices import Matrix
from optvb.problem.moments import effective_df
from optvb.problem.problem import Problem

BOUND = Stage()

_AMPLE_DF = 30
_LOST_DF = 4


@BOUND.check("unstable_bound")
def unstable_bound(problem: Problem, B: Matrix) -> Advice:
    """The bound is much harder to estimate than the variance's own observable part."""
    if problem.joint is None:
        return
    df = effective_df(B, problem.joint)
    natural = problem.effective_size
    if df < min(_AMPLE_DF, natural / _LOST_DF):
        yield (
            f"This bound is valid, but cannot be estimated well: its estimate has about {df:.1f} "
            f"degrees of freedom where the design allows about {natural:.0f}, so intervals may "
            "undercover. Use "
            f"{option('objective', 'frobenius', python='the Frobenius() objective')}, or add it "
            "to yours, as in "
            f"{in_python('objective.normalized(problem) + Frobenius().normalized(problem)')}."
        )
