"""Many audits at once: in parallel, one row each, and resumable."""

import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from designs.design import Design
from designs.errors import InputError, WorkerError
from designs.exposures.mappings import Exposure, exposure_for
from designs.inputs import as_count
from designs.progress import progress_bar
from designs.workers import Workers
from optvb import __version__
from optvb.admissibility import catalogue
from optvb.admissibility.audit import audit
from optvb.estimators.linear import as_estimator
from optvb.problem.problem import Problem

LABELS = ["design", "exposure", "estimator", "variance_estimator"]
_FIGURES = ["typical_ratio", "worst_ratio", "highest_ratio", "excess"]
_FINDINGS = ["verdict", "basis", *_FIGURES, "reason"]
_LIMITS = ["worst_ratio_low", "worst_ratio_high"]
COLUMNS = [*LABELS, *_FINDINGS, *_LIMITS]
_HEADER = b'{"optvb_checkpoint": 1}\n'


def audit_batch(
    designs: Mapping[str, Design],
    variance_estimators: Sequence[Any] | Mapping[str, Any],
    *,
    estimators: Sequence[Any] | Mapping[str, Any] = ("hajek",),
    exposures: Mapping[str, Mapping[str, Any]] | None = None,
    checkpoint: str | Path | None = None,
    rng: int = 0,
    n_jobs: int = -1,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Audit every combination. A case that fails is a row with the verdict "error".

    Parameters
    ----------
    designs : mapping
        The designs, by label.
    variance_estimators : sequence or mapping
        Names or functions, as for `audit`. A mapping gives them labels.
    estimators : sequence or mapping
        Effect estimators, as for `Problem`. A mapping gives them labels.
    exposures : mapping, optional
        By label, the `exposure`, `contrast`, `units` or `covariates` to pass to `Problem`. The
        exposure may be a function of the number of units. The default is no interference.
    checkpoint : path, optional
        A file that records finished cases, so that an interrupted batch resumes. It is deleted
        when the batch is complete.
    rng : int
        The seed of every case that simulates.
    n_jobs : int
        The number of worker processes; -1 for all cores.
    progress : bool
        Whether to show a progress bar.
    client : optional
        A Dask client, or a scheduler's address, to use in place of local cores.
    **options
        Further options of `audit`. A `time_limit` applies to each case.

    Returns
    -------
    DataFrame
        A row for each case: its labels, and the verdict, figures and reason of its `Report`.
        `worst_ratio_low` and `worst_ratio_high` are the report's `worst_ratio_limits`.
    """
    if not isinstance(designs, Mapping) or not all(isinstance(d, Design) for d in designs.values()):
        raise TypeError("designs must be a mapping from label to design.")
    inspect.signature(audit).bind(None, None, **options)
    workers = Workers(n_jobs, client)
    axes = [
        designs,
        {"own arm": {}} if exposures is None else exposures,
        _labelled(estimators),
        _labelled(variance_estimators),
    ]
    if not all(axes):
        raise InputError(
            "A batch needs at least one design, exposure, estimator and variance estimator."
        )
    for estimator in axes[2].values():
        as_estimator(estimator)
    for name in (name for name in axes[3].values() if not callable(name)):
        catalogue.as_name(name)
    options["rng"] = as_count(rng, "rng")
    cases = []
    for chosen in product(*(axis.items() for axis in axes)):
        labels, parts = zip(*chosen, strict=True)
        cases.append(_Case(tuple(map(str, labels)), *parts, options))  # type: ignore[call-arg]

    # A fingerprint draws assignments and calls users' functions, so take it only for a checkpoint.
    keys = [str(k) if checkpoint is None else case.fingerprint() for k, case in enumerate(cases)]
    with Journal(checkpoint) as journal, progress_bar(len(cases), "auditing", progress) as bar:
        pending = {
            key: case for key, case in zip(keys, cases, strict=True) if key not in journal.rows
        }
        bar.update(len(cases) - len(pending))
        for key, row in _run(pending, workers):
            journal.record(key, row)
            bar.update()
        table = pd.DataFrame([journal.rows[key] for key in keys], columns=COLUMNS)
    return table.astype(dict.fromkeys(_FIGURES + _LIMITS, float))


def _run(cases: dict[str, "_Case"], workers: Workers) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each case's key and row. After a worker dies, the cases that are left run one at a time."""
    jobs = {key: partial(_keyed, key, case) for key, case in cases.items()}
    try:
        for key, row in workers.map(list(jobs.values()), len(jobs), ordered=False):
            del jobs[key]
            yield key, row
    except WorkerError:
        if workers.client is not None:
            raise
    for key, job in jobs.items():
        try:
            yield from workers.map([job], len(cases))  # with that count, still in a worker
        except WorkerError:
            row = dict(zip(LABELS, cases[key].labels, strict=True))
            reason = "Its process died, from a crash in compiled code or for lack of memory."
            yield key, row | {"verdict": "error", "reason": reason}


def _keyed(key: str, case: "_Case") -> tuple[str, dict[str, Any]]:
    return key, case.run()


@dataclass(frozen=True)
class _Case:
    labels: tuple[str, ...]
    design: Design
    setting: Mapping[str, Any]
    estimator: Any
    variance_estimator: Any
    options: dict[str, Any]

    def exposure(self) -> Exposure | None:
        given = self.setting.get("exposure")
        return given if given is None or isinstance(given, Exposure) else given(self.design.n)

    def run(self) -> dict[str, Any]:
        row: dict[str, Any] = dict(zip(LABELS, self.labels, strict=True))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                problem = Problem(
                    self.design,
                    **{**self.setting, "exposure": self.exposure()},
                    estimator=self.estimator,
                    draws=self.options.get("draws"),
                    rng=self.options["rng"],
                    n_jobs=1,
                    progress=False,
                )
                report = audit(problem, self.variance_estimator, progress=False, **self.options)
                row |= {name: getattr(report, name) for name in _FINDINGS}
                row |= dict(zip(_LIMITS, report.worst_ratio_limits or (), strict=False))
            except (Exception, SystemExit) as error:  # whatever a case does, the others go on
                kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
                row |= {"verdict": "error", "reason": f"{kind}{error}"}
        advice = dict.fromkeys(f" Warning: {warning.message}" for warning in caught)
        return row | {"reason": row["reason"] + "".join(advice)}

    def fingerprint(self) -> str:
        """Changes with the case's content, so that an edited study does not reuse stale rows."""
        try:
            draws = self.design.sample(64, rng=0)
            exposures = exposure_for(self.design, self.exposure()).level_codes(draws)
            behaviour = draws.tobytes() + exposures.tobytes()
        except Exception as error:  # the case will report it
            behaviour = str(error).encode()
        settings = {name: value for name, value in self.setting.items() if name != "exposure"}
        described = [__version__, self.labels, str(self.design), settings, self.options]
        described += [_identity(self.estimator, self.design, 1)]
        described += [_identity(self.variance_estimator, self.design, 2)]
        return hashlib.sha256(repr(described).encode() + behaviour).hexdigest()


def _identity(item: str | Callable[..., Any], design: Design, arguments: int) -> str:
    """A name; or a function's answers on a few fixed inputs, which its name does not determine."""
    if isinstance(item, str):
        return item
    rng, answers = np.random.default_rng(0), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(3):
            try:
                data = rng.standard_normal(design.n), design.sample(rng=rng)
                answers.append(np.asarray(item(*data[-arguments:]), np.float32).tobytes().hex())
            except (Exception, SystemExit) as error:  # the case will report it
                answers.append(type(error).__name__)
    return " ".join(answers)


def _labelled(items: Sequence[Any] | Mapping[str, Any]) -> Mapping[str, Any]:
    if isinstance(items, Mapping):
        return items
    listed = [items] if isinstance(items, str) or callable(items) else list(items)
    labelled = {getattr(item, "__name__", str(item)): item for item in listed}
    if len(labelled) < len(listed):
        raise InputError(
            "Two estimators have the same name. Pass a mapping from label to estimator."
        )
    return labelled


class Journal:
    """The checkpoint of a batch: a header, then one line of JSON for each finished case.

    It deletes its file when the batch ends well. Without a path it only keeps the rows.
    """

    def __init__(self, path: str | Path | None) -> None:
        self._path = None if path is None else Path(path)
        self.rows: dict[str, dict[str, Any]] = {}

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        try:
            data = self._path.read_bytes() if self._path.exists() else b""
            if not (data.startswith(_HEADER) or _HEADER.startswith(data)):
                raise ValueError("it is some other file, or from a newer release")
            whole = data[: data.rfind(b"\n") + 1]  # an interruption may have torn the last line
            self.rows = dict(json.loads(line) for line in whole.splitlines()[1:])
            with self._path.open("ab") as file:
                file.truncate(len(whole))
                file.write(b"" if whole else _HEADER)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"{self._path} cannot serve as a checkpoint: {error}. Choose another path."
            ) from None
        return self

    def record(self, key: str, row: dict[str, Any]) -> None:
        self.rows[key] = row
        if self._path is not None:
            with self._path.open("ab") as file:
                file.write(json.dumps([key, row]).encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is None and self._path is not None:
            self._path.unlink(missing_ok=True)
