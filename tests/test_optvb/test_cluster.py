"""Work on a real Dask cluster of worker processes, on loopback, equals work in this process."""

import os
import pickle
import signal
import threading
from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from designs.workers import Workers
from optvb.solvers import partition
from optvb.solvers.patch import Patch
from tests.oracle import network_problem

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def patched(monkeypatch):
    monkeypatch.setattr(partition, "PATCH_ORDER", 40)
    problem = network_problem(400)
    return lambda **where: np.asarray(optvb.optimize(problem, solver="patches", **where).matrix)


def test_jobs_really_run_elsewhere(client):
    workers = set(client.run(os.getpid).values())
    assert set(Workers(client=client).map([os.getpid] * 9, 9)) <= workers


def test_patches_are_the_same_everywhere(client, patched):
    alone = patched(n_jobs=1)
    for where in ({"n_jobs": 2}, {"client": client}, {"client": client.scheduler.address}):
        np.testing.assert_array_equal(patched(**where), alone)


def test_components_are_the_same_everywhere(client):
    graph = nx.disjoint_union_all(nx.watts_strogatz_graph(20 + k, 4, 0.2, seed=k) for k in range(4))
    problem = network_problem(len(graph), graph)
    with distributed.get_task_stream(client) as stream:
        here, there = (optvb.optimize(problem, **where) for where in ({}, {"client": client}))
    assert len(stream.data) == 4
    np.testing.assert_array_equal(there.matrix, here.matrix)
    assert there.certificate == here.certificate


def test_a_simulated_covariance_is_the_same_everywhere(client):
    design = designs.Custom(12, lambda rng: (rng.random(12) < 0.3).astype(int))
    make = partial(optvb.Problem, design, draws=9000, rng=4)
    np.testing.assert_array_equal(make(client=client).covariance, make(n_jobs=1).covariance)


def test_audits_are_the_same_everywhere(client):
    cases = {"complete": designs.Complete(7, 3), "pairs": designs.Paired([1, 1, 2, 2, 3, 3])}
    run = partial(optvb.audit_batch, cases, ["hc0", "hc2"])
    pd.testing.assert_frame_equal(run(client=client), run(n_jobs=1))


def test_a_worker_gets_only_its_patch(monkeypatch):
    sizes = []

    def measure(patch):
        sizes.append(len(pickle.dumps(patch)))
        return None, None

    monkeypatch.setattr(Patch, "__call__", measure)
    largest = []
    for n in (2000, 16000):
        optvb.optimize(network_problem(n), solver="patches", n_jobs=1)
        largest.append(max(sizes))
    assert largest[1] < 1.5 * largest[0]


def test_a_killed_worker_changes_nothing(client, patched, monkeypatch):
    alone, victim = patched(n_jobs=1), min(client.run(os.getpid).values())
    submit, submitted = client.submit, []

    def submit_and_kill(*arguments, **options):
        submitted.append(submit(*arguments, **options))
        if len(submitted) == 10:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        return submitted[-1]

    monkeypatch.setattr(client, "submit", submit_and_kill)
    np.testing.assert_array_equal(patched(client=client), alone)
    assert len(submitted) > 10
    assert victim not in client.run(os.getpid).values()


def test_a_client_must_be_a_client_or_an_address():
    with pytest.raises(optvb.InputError, match=r"dask\.distributed\.Client"):
        optvb.optimize(network_problem(10), client=4)
    with pytest.raises(optvb.InputError, match="No Dask scheduler answers"):
        list(Workers(client="nonsense://127.0.0.1").map([int], 1))


def test_work_that_cannot_be_sent_is_named(client):
    with pytest.raises(optvb.InputError, match=r"cannot be pickled.*Omit client="):
        list(Workers(client=client).map([threading.Lock().locked], 1))


def test_a_job_that_the_cluster_gives_up_is_a_worker_error(client, monkeypatch):
    def cancelled(*arguments, submit=client.submit, **options):
        future = submit(*arguments, **options)
        future.cancel()
        return future

    monkeypatch.setattr(client, "submit", cancelled)
    with pytest.raises(designs.WorkerError, match="The cluster lost"):
        list(Workers(client=client).map([int], 1))


def test_a_closed_client_is_named(client):
    with distributed.Client(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(optvb.InputError, match="client is closed"):
        optvb.optimize(network_problem(8), client=closed)
