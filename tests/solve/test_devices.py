"""Solves are sharded over several devices and processes."""

import socket

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn
from jqn._interface import padding
from tests.helpers import reports, start_program


@pytest.mark.sampled("axis_type")
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.core
def test_sharded_solves_on_four_devices_communicate_only_what_they_must(axis_type):
    (report,) = reports(start_program("devices.py", axis_type))
    for batch in ["vmap", "shard_map"] if axis_type == "Auto" else ["vmap"]:
        assert report[batch]["error"] < 1e-8
        assert report[batch]["collectives"] == []
    assert report["derivative error"] < 1e-7
    for history in (3, 12):
        large = report[f"history {history}"]
        assert large["error"] < 1e-8
        assert large["shards"] == [[history, 1000]] * 2
        assert set(large["collectives"]) == {"all-reduce"}
    assert report["history 3"]["collectives"] == report["history 12"]["collectives"]
    assert report["ragged"]["error"] < 1e-8
    assert not [kind for kind in report["ragged"]["collectives"] if kind.startswith("large")]


def test_a_padded_run_resumes_as_a_plain_one(monkeypatch):
    weights = [np.linspace(1, 9, size) for size in (4000, 101, 3)]

    def f(x):
        return sum(jnp.sum(w * jnp.cosh(v - 1)) for v, w in zip(x, weights, strict=True))

    def resumed(first):
        options = {"max_iter": 4, "hess_inv0": lambda v: [leaf / 5 for leaf in v]}
        result = jqn.lbfgs.run(f, weights, warm_start=first, **options)
        return result.state, result.hess_inv @ weights

    first = resumed(None)[0]
    plain = resumed(first)
    monkeypatch.setattr(padding, "devices_under", lambda _: 4)
    chex.assert_trees_all_close(jax.jit(resumed)(first), plain, rtol=1e-7, atol=1e-9)


@pytest.mark.thorough
def test_a_solve_may_be_sharded_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for report in reports(
        start_program("process.py", port, 0), start_program("process.py", port, 1)
    ):
        for length, error in report:
            assert length == 32
            assert error < 1e-8
