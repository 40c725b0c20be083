"""Saving and loading large bounds, against `pickle`: python -m benchmarks.saving"""

import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import designs
import optvb
from benchmarks.common import network_problem, print_row, seconds


def blocked(n: int) -> optvb.Bound:
    """Text ids, in random blocks of about 50."""
    blocks = np.random.default_rng(0).integers(n // 50, size=n)
    design = designs.Blocked(pd.Series(blocks, [f"{k:07}" for k in range(n)]))
    return optvb.optimize(optvb.Problem(design))


def measure(name: str, bound: optvb.Bound, folder: Path) -> None:
    ours, theirs = folder / "bound.optvb", folder / "bound.pickle"
    save = seconds(lambda: bound.save(ours), 3)
    load = seconds(lambda: optvb.load(ours), 3)
    peer = seconds(lambda: theirs.write_bytes(pickle.dumps(bound)), 3)
    peer += seconds(lambda: pickle.loads(theirs.read_bytes()), 3)
    sizes = (f"{path.stat().st_size / 1e6:.0f}" for path in (ours, theirs))
    print_row([name, f"{save:.1f}", f"{load:.1f}", f"{(save + load) / peer:.1f}", *sizes])


def main() -> None:
    print_row(["bound", "save, s", "load, s", "both / pickle", "MB", "pickle, MB"], header=True)
    with tempfile.TemporaryDirectory() as name:
        measure("1,000,000 blocked units", blocked(1_000_000), Path(name))
        patched = optvb.optimize(network_problem(100_000), solver="patches")
        measure("100,000 networked units, patched", patched, Path(name))


if __name__ == "__main__":
    main()
