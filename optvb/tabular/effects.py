"""`optvb analyze` for a data frame."""

from typing import Any

from optvb.tabular.analysis import analyze_table
from optvb.tabular.keywords import as_request, in_keywords, publish_keywords
from optvb.tabular.report import Effects


def effects(data: Any, *, outcome: Any = None, treatment: Any = None, **options: Any) -> Effects:
    """Estimate the effects of a randomized experiment from its table.

    This is `optvb analyze` for a data frame, with the same checks, advice and numbers. Unless `p`,
    `design`, `bound` or `plan` says otherwise, the design is taken to be complete randomization
    with the observed arm sizes, within `block` and over `cluster` where those are given.

    Parameters
    ----------
    data : data frame or path
        A pandas, Polars or Arrow table with a row for each unit, or a file that holds one.
    outcome : str or list of str
        The columns of outcomes. A `plan` that names them makes it needless.
    treatment : str
        The column of assigned arms. A `design` file makes it needless.
    **options
        Each flag of `optvb analyze`, with underscores: `block="school"`, `cluster="class"`,
        `contrast=("small", "regular")`, and so on. `--seed` is `rng` and `--jobs` is `n_jobs`.
        `edges` also takes a data frame or a NetworkX graph, and `contrast` a mapping from level to
        weight. `design`, `bound`, `plan`, `exposure`, `estimator` and `objective` also take
        objects. `constraints`, `progress` and `client` are as in `optimize`.

    Returns
    -------
    Effects
        It prints as the command does, and its `tidy()` has a row for each estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> import optvb
    >>> data = pd.DataFrame({"treated": [0, 1] * 30, "score": [1, 4, 2, 3, 3, 5] * 10})
    >>> found = optvb.effects(data, outcome="score", treatment="treated")
    >>> round(found.estimate, 3), round(found.std_error, 3)
    (2.0, 0.214)
    """
    with in_keywords("analyze"):
        given = {"outcome": outcome, "treatment": treatment, **options}
        return Effects(analyze_table(as_request("analyze", data, given)))


publish_keywords(effects, "analyze", "outcome", "treatment")
