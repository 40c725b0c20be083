"""Every matrix in its own compact storage. What verification assumes of one is checked here."""

from typing import NamedTuple

import numpy as np

from designs.arrays import Array
from optvb.io.saved.records import Fields, Kind, Kinds, Record, Size
from optvb.io.saved.structures import (
    Examples,
    Listing,
    is_function,
    layout_fields,
    pattern_fields,
    read_layout,
    symmetry_fields,
)
from optvb.matrices import ComponentMatrix, Matrix
from optvb.matrices.base import CHUNK_CELLS
from optvb.matrices.patched import PatchedMatrix
from optvb.matrices.pieces import Piece
from optvb.matrices.sparse import SparseMatrix
from optvb.matrices.symmetric import ExchangeableMatrix
from optvb.matrices.twins import Merging, TwinMatrix

_ROUNDING = 1e-9


class Matrices(NamedTuple):
    covariance: Matrix
    unobservable: Matrix
    joint: Matrix | None
    bound: Matrix


def matrices_fields(matrices: Matrices) -> Fields:
    A, omega, _, B = matrices
    inner = B.aligned(B, A, omega) if isinstance(B, TwinMatrix) else []
    patched, *own = inner or (B, A, omega)
    if isinstance(patched, PatchedMatrix) and not (
        patched.covariance is own[0] and patched.unobservable is own[1] and not patched.is_slack
    ):
        matrices = matrices._replace(bound=ComponentMatrix.from_matrix(B))
    named = matrices._asdict().items()
    return {name: None if M is None else MATRICES.fields(M) for name, M in named}


def read_matrices(record: Record) -> Matrices:
    A, omega = (MATRICES.build(record.record(name)) for name in ("covariance", "unobservable"))
    joint = record.optional("joint", lambda name: MATRICES.build(record.record(name)))
    matrices = Matrices(A, omega, joint, MATRICES.build(record.record("bound"), A, omega))
    _require_agreement(record, matrices)
    return matrices


def _require_agreement(record: Record, matrices: Matrices) -> None:
    """The matrices must be those of one problem."""
    A, omega, joint, B = matrices
    for name, M in matrices._asdict().items():
        if M is not None:
            _require_fit(record, name, M, A)
    if isinstance(A, TwinMatrix) and joint is not None and A.aligned(omega, joint):
        # The same holds among the classes. A bound over all outcomes is checked below.
        *inner, bound = A.aligned(A, omega, joint, B) or A.aligned(A, omega, joint, A)
        _require_agreement(record, Matrices(inner[0], inner[1], inner[2], bound))
        joint = None
    else:
        same = np.array_equal(omega.layout.groups, A.layout.groups)
        shared = same if isinstance(A, TwinMatrix) else omega.layout is A.layout
        record.require(shared, "unobservable", "have the covariance's blocks")
    if isinstance(B, ComponentMatrix | SparseMatrix):  # the others have A's blocks by their form
        whole = is_function(B.layout.groups, of=A.layout.groups)
        record.require(whole, "bound", "keep each block of the covariance whole")
    if isinstance(A, SparseMatrix) and isinstance(joint, SparseMatrix):
        record.require(joint.pattern is A.pattern, "joint", "have the covariance's pattern")
    if joint is not None:
        compact = (SparseMatrix, ExchangeableMatrix)
        stored = [joint.stored_values] if isinstance(joint, compact) else joint.components
        inside = all(x.min() >= -_ROUNDING and x.max() <= 1 + _ROUNDING for x in stored)
        record.require(inside, "joint", "hold probabilities")
        record.require(_marks(omega, joint), "unobservable", "mark each pair of probability 0")


def _require_fit(record: Record, name: str, M: Matrix, A: Matrix) -> None:
    record.require(len(M) == len(A), name, f"have order {len(A)}")
    boolean = name == "unobservable"
    record.require((M.dtype == bool) == boolean, name, f"{'' if boolean else 'not '}be Boolean")
    record.require(name == "joint" or M.outer_factor is None, name, "be zero between its blocks")
    if isinstance(M, TwinMatrix):
        scaled = name in ("covariance", "bound")
        record.require(M.aligned(A) and M.is_scaled == scaled, name, "have the covariance's twins")
        record.require(name == "bound" or not M.within_classes.any(), name, "treat twins alike")
    own, wanted = (X.symmetry if isinstance(X, ExchangeableMatrix) else None for X in (M, A))
    fits = own is wanted or (own is None and name == "bound")
    record.require(fits, name, "have the covariance's symmetry")


def _marks(unobservable: Matrix, joint: Matrix) -> bool:
    """Whether Ω holds every pair that is never observed."""
    if isinstance(joint, ExchangeableMatrix):
        return bool(joint.aligned(unobservable)[joint.stored_values == 0].all())
    if isinstance(joint, ComponentMatrix):
        stacks = zip(joint.components, joint.aligned(unobservable), strict=True)
        return all(omega[chances == 0].all() for chances, omega in stacks)
    return bool(unobservable.entries_at(*joint.rare_pairs(0).unobservable_pairs()).all())


def _values(record: Record, *shape: Size) -> Array:
    values = record.array("values", "bf", *shape)
    return values if values.dtype == bool else record.floats("values", *shape)


def _require_mirrored(record: Record, values: Array, transposed: Array) -> None:
    """Of Ω either triangle will do, as a bound is symmetric."""
    if values.dtype == bool or not values.size:
        return
    limit = _ROUNDING * max(values.max(), -values.min())
    values, transposed = np.atleast_2d(values, transposed)
    step = max(CHUNK_CELLS * values.shape[1] // values.size, 1)
    parts = (slice(start, start + step) for start in range(0, values.shape[1], step))
    mirrored = all(np.abs(values[:, part] - transposed[:, part]).max() <= limit for part in parts)
    record.require(mirrored, "values", "be symmetric")


def _blocks_fields(matrix: ComponentMatrix) -> Fields:
    stacks = [{"values": blocks} for blocks in matrix.components]
    return {"layout": layout_fields(matrix.layout), "stacks": stacks, "outer": matrix.outer_factor}


def _blocks(record: Record, *_: Matrix) -> ComponentMatrix:
    layout, parts = record.shared("layout", read_layout), record.records("stacks")
    record.require(len(parts) == len(layout.stacks), "stacks", "list one for each size of block")
    stacks = []
    for part, stack in zip(parts, layout.stacks, strict=True):
        stacks.append(blocks := _values(part, *stack.shape, stack.shape[1]))
        part.require(blocks.dtype == stacks[0].dtype, "values", "be of the first stack's type")
        _require_mirrored(part, blocks, blocks.mT)
    return ComponentMatrix(layout, stacks, record.optional("outer", record.floats, layout.order))


def _exchangeable_fields(matrix: ExchangeableMatrix) -> Fields:
    symmetry = symmetry_fields(matrix.symmetry)
    return {"symmetry": symmetry, "values": matrix.stored_values, "outer": matrix.outer_factor}


def _exchangeable(record: Record, *_: Matrix) -> ExchangeableMatrix:
    examples = record.shared("symmetry", Examples)
    symmetry, values = examples.symmetry, _values(record, len(examples.places))[examples.places]
    _require_mirrored(record, values, values[examples.mirror])
    outer = record.optional("outer", record.floats, symmetry.levels * len(symmetry.cluster))
    return ExchangeableMatrix(symmetry, values, outer)


def _sparse_fields(matrix: SparseMatrix) -> Fields:
    return {
        "pattern": pattern_fields(matrix.pattern),
        "values": matrix.stored_values,
        "scale": matrix.scale,
        "offset": float(matrix.offset),
    }


def _sparse(record: Record, *_: Matrix) -> SparseMatrix:
    listing = record.shared("pattern", Listing)
    pattern, offset = listing.pattern, record.number("offset", 0, 1)
    values = _values(record, pattern.places.nnz)
    if values.dtype == bool:
        record.require(pattern.distant is None, "pattern", "list every unobservable pair")
    else:
        record.require(listing.mirror is not None, "pattern", "be symmetric")
        _require_mirrored(record, values, values[listing.mirror])
    scale = record.floats("scale", pattern.layout.order) if offset or pattern.distant else None
    return SparseMatrix(pattern, values, scale, offset)


def _patched_fields(matrix: PatchedMatrix) -> Fields:
    pieces = matrix.pieces.pieces
    by_column = [V.flags.f_contiguous and not V.flags.c_contiguous for _, V in pieces]
    factors = [V.ravel("F" if F else "C") for (_, V), F in zip(pieces, by_column, strict=True)]
    return {
        "shapes": np.array([V.shape for _, V in pieces], np.int64).reshape(-1, 2),
        "entries": np.concatenate([np.zeros(0, np.int64), *(entries for entries, _ in pieces)]),
        "factors": np.concatenate([np.zeros(0), *factors]),
        "by_column": np.array(by_column, bool),
        "added": matrix.added,
        "roots": matrix.roots,
    }


def _patched(record: Record, *problem: Matrix) -> PatchedMatrix:
    record.require(problem, "kind", "not be 'patched', which is for bounds")
    A, omega = problem
    added, roots = record.floats("added", len(A)), record.floats("roots", len(A))
    return PatchedMatrix(A, omega, _pieces(record, len(A)), added, roots)


def _pieces(record: Record, order: int) -> list[Piece]:
    shapes = record.indices("shapes", 2**31, None, 2)
    sizes, cells = shapes[:, 0], shapes.prod(axis=1)
    entries = record.indices("entries", order, int(sizes.sum()))
    keys = np.sort(np.repeat(np.arange(len(sizes)), sizes) * order + entries)
    record.require(sizes.all() and np.diff(keys).all(), "entries", "be distinct in each piece")
    factors = record.floats("factors", int(cells.sum()))
    parts = np.split(entries, sizes.cumsum()), np.split(factors, cells.cumsum())
    rows = zip(*parts, shapes, record.bools("by_column", len(sizes)), strict=False)
    return [Piece(own, V.reshape(shape, order="F" if F else "C")) for own, V, shape, F in rows]


def _twin_fields(matrix: TwinMatrix) -> Fields:
    merging = matrix.merging
    return {
        "merging": {"classes": merging.classes, "layout": layout_fields(merging.inner)},
        "inner": MATRICES.fields(matrix.of_classes),
        "scaled": matrix.is_scaled,
        "within": matrix.within_classes,
    }


def _merging(record: Record) -> Merging:
    merging = Merging(record.codes("classes", None), record.shared("layout", read_layout))
    record.require(len(merging.sizes) == merging.inner.order, "layout", "cover the classes")
    return merging


def _twins(record: Record, *problem: Matrix) -> TwinMatrix:
    merging = record.shared("merging", _merging)
    context = [M.of_classes for M in problem if isinstance(M, TwinMatrix)]
    inner = MATRICES.build(record.record("inner"), *context * (len(context) == 2))
    record.require(len(inner) == len(merging.sizes), "inner", "have a row for each class")
    within = record.floats("within", len(inner))
    return TwinMatrix(merging, inner, record.get("scaled", bool), within)


MATRICES = Kinds(
    "matrix",
    Kind("blocks", ComponentMatrix, _blocks_fields, _blocks),
    Kind("exchangeable", ExchangeableMatrix, _exchangeable_fields, _exchangeable),
    Kind("sparse", SparseMatrix, _sparse_fields, _sparse),
    Kind("patched", PatchedMatrix, _patched_fields, _patched),
    Kind("twins", TwinMatrix, _twin_fields, _twins),
)
