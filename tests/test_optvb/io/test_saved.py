"""A saved bound is the same bound, in this release and in every later one."""

import importlib
import inspect
import json
import pickle
import pkgutil
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from designs.classical.fixed import FixedSizes
from designs.exposures.mappings import Exposure
from optvb.estimators.base import Estimator
from optvb.estimators.linear import ESTIMATORS as NAMED
from optvb.io.saved.bounds import with_notes
from optvb.io.saved.designs import DESIGNS
from optvb.io.saved.estimators import ESTIMATORS
from optvb.io.saved.exposures import EXPOSURES
from optvb.io.saved.matrices import MATRICES
from optvb.matrices import Matrix
from tests.test_optvb import saved_cases as cases
from tests.test_optvb.saved_cases import CASES, FUNCTIONS, STORED, an_assignment, expected, results

pytestmark = pytest.mark.filterwarnings("ignore::optvb.OptvbWarning")

ROOT = Path(__file__).parents[3]
TABLES = {designs.Design: DESIGNS, Exposure: EXPOSURES, Estimator: ESTIMATORS, Matrix: MATRICES}


@cache
def built(name):
    return CASES[name]()


def reloaded(bound, folder, **functions):
    bound.save(folder / "bound.optvb")
    return optvb.load(folder / "bound.optvb", **functions)


def state(thing):
    """The names of its attributes, less caches and those that have a default."""
    return type(thing), set(vars(thing)) - set(dir(type(thing)))


def parts(bound):
    problem, experiment = bound.problem, bound.problem.experiment_or_none
    own = [experiment.design, experiment.exposure, experiment.estimator] if experiment else []
    return [bound.matrix, problem.covariance, problem.unobservable, *own]


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_bound_is_the_same_to_the_last_bit(name, tmp_path):
    bound = built(name)
    before, z = with_notes(bound, {}).fingerprint, an_assignment(bound)
    loaded = reloaded(bound, tmp_path, **FUNCTIONS.get(name, {}))
    assert results(loaded, z) == results(bound, z)
    assert loaded.certificate == bound.certificate
    assert repr(loaded) == repr(bound)
    assert loaded.problem.index.equals(bound.problem.index)
    assert list(map(state, parts(loaded))) == list(map(state, parts(bound)))
    assert state(bound.problem)[1] <= state(loaded.problem)[1]
    loaded.save(tmp_path / "again.optvb")
    assert before == bound.fingerprint == loaded.fingerprint
    assert (tmp_path / "again.optvb").read_bytes() == (tmp_path / "bound.optvb").read_bytes()


@pytest.mark.parametrize("estimator", [name for name in NAMED if hasattr(NAMED[name], "basis")])
def test_every_adjusted_estimator_keeps_its_covariates(estimator, tmp_path):
    covariates = pd.DataFrame({"x": np.cos(np.arange(40)), "site": ["a", "b", "c", "b"] * 10})
    design = designs.Bernoulli(40, np.linspace(0.3, 0.6, 40))
    units = np.arange(40) != 7
    bound = optvb.aronow_samii(
        optvb.Problem(design, estimator=estimator, covariates=covariates, units=units)
    )
    z = an_assignment(bound)
    assert results(reloaded(bound, tmp_path), z) == results(bound, z)


def test_a_fresh_process_gets_the_same_bits(tmp_path):
    assignments = {name: an_assignment(built(name)) for name in CASES}
    for name in CASES:
        built(name).save(tmp_path / name)
    script = f"""
import json, optvb, sys
from tests.test_optvb.saved_cases import FUNCTIONS, results
def run(name, z):
    return results(optvb.load(sys.argv[1] + "/" + name, **FUNCTIONS.get(name, {{}})), z)
print(json.dumps({{name: run(name, z) for name, z in {assignments}.items()}}))
"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=ROOT)
    assert json.loads(output) == {name: results(built(name), z) for name, z in assignments.items()}


@pytest.mark.parametrize("name", ["neighbor", "exchangeable", "young", "functions", "matrices"])
def test_a_loaded_bound_can_be_checked_and_its_problem_optimized(name, tmp_path):
    bound = built(name)
    loaded = reloaded(bound, tmp_path)
    verdicts = (optvb.check_admissibility(x, early_stop=True).verdict for x in (bound, loaded))
    assert len(set(verdicts)) == 1
    first, second = (np.asarray(optvb.optimize(x.problem).matrix) for x in (bound, loaded))
    np.testing.assert_allclose(second, first, atol=1e-9 * first.max())


def test_a_large_bound_stays_compact(tmp_path):
    n = 40_000
    bound = optvb.neyman(optvb.Problem(designs.Blocked(np.arange(n) % 2, {0: 5000, 1: 9000})))
    loaded, z = reloaded(bound, tmp_path), an_assignment(bound)
    assert (tmp_path / "bound.optvb").stat().st_size < 20 * n
    assert results(loaded, z) == results(bound, z)


def test_data_is_matched_by_label_and_must_fit(tmp_path):
    loaded = reloaded(built("blocked"), tmp_path)
    z = pd.Series(an_assignment(loaded), cases.IDS)
    y = cases.X["income"] ** 2 + z
    assert loaded.estimate(y[::-1], z).std_error == built("blocked").estimate(y, z).std_error
    with pytest.raises(optvb.InputError, match="no entry for unit '000'"):
        loaded.estimate(y.rename({"000": 0}), z)
    with pytest.raises(optvb.InputError, match="11 values, but there are 12 units"):
        loaded.estimate(y.to_numpy()[1:], z)
    with pytest.raises(optvb.ImpossibleAssignmentError, match="block 'b' has"):
        loaded.estimate(y, 1 - z)


def test_the_fingerprint_tells_apart_whatever_could_change_a_result():
    def fingerprint(p=0.4, ids=cases.IDS, x=cases.X, make=optvb.aronow_samii, estimator="lin"):
        design = designs.Bernoulli(12, pd.Series(p, ids))
        return make(optvb.Problem(design, estimator=estimator, covariates=x.to_numpy())).fingerprint

    changes = [{}, {"p": 0.4 + 1e-15}, {"ids": cases.IDS[::-1]}, {"x": cases.X**2}]
    changes += [{"make": optvb.optimize}, {"estimator": "greg"}]
    assert len({fingerprint(**change) for change in changes}) == len(changes)
    assert fingerprint() == fingerprint()


def test_notes_travel_with_a_bound(tmp_path):
    plain = built("matrices")
    noted = with_notes(plain, {"arms": ["small", "regular"]})
    loaded = reloaded(noted, tmp_path)
    assert loaded.saved_notes == {"arms": ["small", "regular"]}
    assert loaded.fingerprint == noted.fingerprint != plain.fingerprint


def test_an_invalid_bound_is_not_saved(tmp_path):
    problem = built("matrices").problem
    with pytest.raises(optvb.InvalidBoundError):
        optvb.Bound(problem, problem.covariance).save(tmp_path / "bound.optvb")
    assert not list(tmp_path.iterdir())


def test_missing_functions_are_named_when_they_are_needed(tmp_path):
    bound = built("functions")
    z = an_assignment(bound)
    with pytest.raises(optvb.InputError, match=r"load\(path, exposure=function\)"):
        results(reloaded(bound, tmp_path), z)
    with pytest.raises(optvb.InputError, match=r"load\(path, estimator=function\)"):
        results(reloaded(bound, tmp_path, exposure=bound.problem.exposure), z)
    bare = reloaded(reloaded(bound, tmp_path), tmp_path)
    assert bare.fingerprint == bound.fingerprint
    whole = pickle.loads(pickle.dumps(reloaded(bare, tmp_path, **FUNCTIONS["functions"])))
    assert results(whole, z) == results(bound, z)
    with pytest.raises(optvb.InputError, match="sampler is missing"):
        whole.stability()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("functions", {"exposure": lambda z: cases.next_door(z[::-1])[::-1]}, "exposure= is not"),
        ("functions", {"estimator": lambda z: cases.doubled(z) * 1.0001}, "estimator= is not"),
        ("functions", {"estimator": lambda z: z * np.nan}, "differently for 8 of the 8"),
        ("neighbor", {"exposure": cases.next_door}, "Leave it out"),
        ("matrices", {"estimator": cases.doubled}, "Leave it out"),
    ],
)
def test_another_function_is_refused(name, given, message, tmp_path):
    with pytest.raises(optvb.InputError, match=message):
        reloaded(built(name), tmp_path, **given)


def subclasses(cls):
    return {cls}.union(*map(subclasses, cls.__subclasses__()))


@pytest.mark.parametrize("base", TABLES, ids=lambda base: base.__name__)
def test_every_class_has_a_storage(base):
    for package in (designs, optvb):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
    ours = {cls for cls in subclasses(base) if cls.__module__.startswith(("designs.", "optvb."))}
    concrete = {cls for cls in ours if not inspect.isabstract(cls)} - {FixedSizes}
    assert concrete == set(TABLES[base].by_class)


def test_every_kind_is_in_a_stored_file_and_in_the_manual():
    manifests = "".join(
        zipfile.Path(path, "manifest.json").read_text() for path in STORED.glob("*.optvb")
    )
    manual = (ROOT / "docs" / "saved-format.md").read_text(encoding="utf-8")
    for kind in (kind for table in TABLES.values() for kind in table.by_name):
        assert f'"kind": "{kind}"' in manifests
        assert f"`{kind}`" in manual


@pytest.mark.parametrize("name", CASES)
def test_files_of_version_1_give_what_they_always_gave(name, tmp_path):
    bound, wanted = (
        optvb.load(STORED / f"{name}.optvb", **FUNCTIONS.get(name, {})),
        expected()[name],
    )
    assert results(bound, wanted["z"]) == pytest.approx(wanted["results"], rel=1e-7, abs=1e-14)
    assert bound.fingerprint == wanted["fingerprint"]
    assert reloaded(bound, tmp_path).fingerprint == wanted["fingerprint"]
