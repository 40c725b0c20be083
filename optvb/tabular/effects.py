"""`optvb analyze` for a data frame."""

import inspect
from typing import Any

from designs.messages import Explained, Message
from optvb.errors import collected_advice, warn
from optvb.tabular import keywords
from optvb.tabular.analysis import analyze_table
from optvb.tabular.report import Effects
from optvb.tabular.wording import as_keywords


def effects(data: Any, *, outcome: Any, treatment: Any = None, **options: Any) -> Effects:
    """Estimate the effects of a randomized experiment from its table.

    This is `optvb analyze` for a data frame, with the same checks, advice and numbers. Unless `p`,
    `design` or `bound` says otherwise, the design is taken to be complete randomization with the
    observed arm sizes, within `block` and over `cluster` where those are given.

    Parameters
    ----------
    data : data frame or path
        A pandas, Polars or Arrow table with a row for each unit, or a file that holds one.
    outcome : str or list of str
        The columns of outcomes.
    treatment : str
        The column of assigned arms. A `design` file makes it needless.
    **options
        Each flag of `optvb analyze`, with underscores: `block="school"`, `cluster="class"`,
        `contrast=("small", "regular")`, and so on. `--seed` is `rng` and `--jobs` is `n_jobs`.
        `edges` also takes a data frame or a NetworkX graph, `design` a `Design`, and `bound` a
        `Bound`.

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
    try:
        with collected_advice() as advice:
            given = {"outcome": outcome, "treatment": treatment, **options}
            return Effects(analyze_table(keywords.as_request(data, given)))
    except Explained as error:
        error.args = (as_keywords(error.message),)
        raise
    finally:
        _pass_on(advice)


def _pass_on(advice: list[Message]) -> None:
    """Warn in the keywords of `effects`. No advice is given twice, nor again for the baseline."""
    given: list[str] = []
    for message in advice:
        if not message.endswith(tuple(given)):
            given.append(message)
            warn(as_keywords(message), kind=message.kind)


def _publish_keywords() -> None:
    """Show every option in the signature and the docstring, from the table of options."""
    effects.__signature__ = keywords.signature()  # type: ignore[attr-defined]
    if effects.__doc__:
        heading = "Other Parameters\n----------------"
        section = (
            f"{heading}\n{keywords.documented(skipped=('outcome', 'treatment'))}\n\nExamples\n"
        )
        effects.__doc__ = inspect.cleandoc(effects.__doc__).replace("Examples\n", section)


_publish_keywords()
