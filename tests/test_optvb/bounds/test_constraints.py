"""A user's constraints hold on their own scale, or the call names the one that does not."""

import cvxpy as cp
import numpy as np
import pytest
import scs

import optvb
from optvb import Convex, Frobenius, Trace
from optvb.bounds import custom
from optvb.bounds.constraints import UserConstraint
from tests import oracle

PROBLEM = oracle.network_problem(8)
FREE = np.asarray(optvb.optimize(PROBLEM).matrix)
VARIANCES = PROBLEM.covariance.diagonal()
TIGHT = int(np.argmax(FREE.diagonal() / VARIANCES))
CAP = 0.9 * FREE[TIGHT, TIGHT]
solvers = pytest.mark.parametrize("solver", ["clarabel", "scs"])


def caps(tight, others):
    return np.where(np.arange(len(FREE)) == TIGHT, tight, others)


FORMS = {
    "at most": lambda B, limits: cp.diag(B) <= limits,
    "difference": lambda B, limits: limits - cp.diag(B) >= 0,
    "small units": lambda B, limits: 1e-9 * cp.abs(cp.diag(B)) <= 1e-9 * limits,
}


@solvers
@pytest.mark.parametrize("others", [1e9, np.inf])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_tight_cap_holds_among_loose_ones(solver, others, form):
    limits = caps(CAP, others)
    found = optvb.optimize(PROBLEM, constraints=lambda B, S: form(B, limits), solver=solver).matrix
    assert found.diagonal()[TIGHT] == pytest.approx(CAP, rel=1e-4)
    assert np.linalg.norm(np.asarray(found)) < 1.2 * np.linalg.norm(FREE)


@solvers
def test_an_infeasible_cap_is_not_excused_by_loose_ones(solver):
    limits = caps(VARIANCES[TIGHT] / 2, 1e9)
    refusals = optvb.InputError, optvb.SolverError, optvb.OptvbWarning
    with pytest.raises(refusals, match=r"infeasible|is missed by"):
        optvb.optimize(PROBLEM, constraints=lambda B, S: cp.diag(B) <= limits, solver=solver)


@solvers
def test_a_semidefinite_cap_holds_among_loose_ones(solver):
    bound = optvb.optimize(
        PROBLEM, constraints=lambda B, S: B << np.diag(caps(CAP, 1e9)), solver=solver
    )
    assert bound.matrix.diagonal()[TIGHT] == pytest.approx(CAP, rel=1e-4)


def test_a_constraint_that_the_repair_breaks_is_named_with_the_amount(monkeypatch):
    def wasteful(*arguments, repair=custom.repair):
        B, V, residual = repair(*arguments)
        B[TIGHT, TIGHT] *= 1.5
        return B, V, residual

    monkeypatch.setattr(custom, "repair", wasteful)
    missed = rf"entry \[{TIGHT}\] of constraints\[1\] is missed by {CAP / 2:.3g}, or 0.5 of"
    with pytest.warns(optvb.OptvbWarning, match=missed):
        bound = optvb.optimize(
            PROBLEM, constraints=lambda B, S: [B <= 1e12, cp.diag(B) <= caps(CAP, 1e9)]
        )
    assert "constraints[1]" in str(bound.certificate.notes)
    assert "constraints hold" not in str(bound.certificate.notes)


@pytest.mark.parametrize(
    "broken",
    [
        lambda B: B[0, 1] == 0,
        lambda B: B << np.diag([1e9, 1e-6]),
        lambda B: cp.SOC(np.array([1e9, 1e-6]), B),
        lambda B: cp.NonNeg(np.array([1e9, 1e-6]) - cp.diag(B)),
    ],
)
def test_every_kind_of_constraint_is_judged_on_its_own_scale(broken):
    B = cp.Variable((2, 2), symmetric=True)
    B.value = np.array([[1, 5e-4], [5e-4, 2e-6]])
    assert UserConstraint(broken(B), "it", B, 1.0).miss().relative > 0.1


@solvers
def test_infinite_caps_and_empty_masks_ask_nothing(solver):
    none = np.zeros(FREE.shape, bool)

    def nothing(B, S):
        return [np.inf >= B, -np.inf <= S, cp.lambda_max(B) <= np.inf, B[none] == 0]

    bound = optvb.optimize(PROBLEM, constraints=nothing, solver=solver)
    assert Frobenius()(bound) == pytest.approx(np.linalg.norm(FREE), rel=1e-5)


@pytest.mark.parametrize("limit", [np.nan, -np.inf])
def test_a_limit_that_means_nothing_is_refused(limit):
    with pytest.raises(optvb.InputError, match=r"NaN in constraints\[0\], or an infinity"):
        optvb.optimize(PROBLEM, constraints=lambda B, S: [cp.diag(B) <= caps(limit, 1.0)])


@solvers
def test_an_epigraph_form_gives_what_its_atom_gives(solver):
    shared = cp.Variable()

    def epigraph(B, S):
        t = cp.Variable(nonneg=True)
        return t, [cp.diag(B) <= t]

    atom = Convex(lambda B, S: cp.max(cp.diag(B)))
    best = (atom + Trace())(optvb.optimize(PROBLEM, atom + Trace()))
    for objective, constraints in [
        (Convex(epigraph), None),
        (Convex(lambda B, S: shared), lambda B, S: [cp.diag(B) <= shared]),
        (Convex(lambda B, S: shared + cp.sum(cp.pos(cp.diag(B) - shared))), None),
    ]:
        bound = optvb.optimize(PROBLEM, objective + Trace(), constraints=constraints, solver=solver)
        assert (atom + Trace())(bound) == pytest.approx(best, rel=1e-4)
    assert Convex(epigraph)(bound) == pytest.approx(bound.matrix.diagonal().max(), rel=1e-6)
    with pytest.raises(optvb.InputError, match="no minimum over its own variables"):
        Convex(lambda B, S: shared)(bound)


@pytest.mark.parametrize("objective", [Frobenius(), Trace(), Convex(lambda B, S: cp.trace(B))])
def test_an_interrupt_that_scs_catches_ends_the_call(monkeypatch, objective):
    def interrupted(*arguments, solve=scs.solve, **options):
        answer = solve(*arguments, **options)
        answer["info"]["status_val"] = scs.SIGINT
        return answer

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        optvb.optimize(PROBLEM, objective, solver="scs")


@pytest.mark.parametrize(
    "constraints",
    [
        lambda B, S: [B[0, 0] <= 9 * cp.Variable(boolean=True)],
        lambda B, S: [B[0, 0] <= cp.Variable(integer=True)],
        lambda B, S: [cp.FiniteSet(B[0, 0], [1, 2])],
    ],
)
def test_whole_numbers_are_named_as_the_cause(constraints):
    with pytest.raises(optvb.InputError, match="Boolean or integer variable"):
        optvb.optimize(PROBLEM, constraints=constraints)
