"""The simulator against exact answers, compiled and in torch."""

import math
import queue
import signal
import threading
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numba
import numpy as np
import pytest
import torch

from invdist import System
from invdist.compiling import abandoned_if, source_digest
from invdist.markov.chain import stationary
from invdist.seeds import stream
from invdist.simulation import kernel
from invdist.simulation.interpreter import LANES, evaluate
from invdist.simulation.simulator import Simulator
from invdist.simulation.splitting import WeightedEnsemble
from invdist.simulation.step_control import StepControl
from invdist.simulation.tape import tape_of
from invdist.systems.expressions.operations import OPERATIONS
from invdist.systems.expressions.program import Program

BOTH = pytest.mark.parametrize("compiled", [True, False], ids=["compiled", "torch"])


def simulator(system, eps, step, compiled=True, turn=1e6):
    """By default at a fixed step."""
    sde, ones = system.sde(eps), torch.ones(system.dim, dtype=torch.float64)
    return Simulator(sde if compiled else replace(sde, graph=None), StepControl(step, turn, 0 * ones, ones))


def states(simulator, start, walkers, interval, count):
    x = torch.tensor([start], dtype=torch.float64).repeat(walkers, 1)
    return simulator.run(x, interval, count + 10, stream(0))[10:].flatten(0, 1)


@pytest.mark.parametrize("operation", [*OPERATIONS, "linear"])
def test_the_kernel_computes_every_operation_as_torch_does(operation):
    count = 7 if operation == "linear" else OPERATIONS[operation][0]
    numbers = [0.5, 1, -2, 3, 0.25, 5, -1, 2] if operation == "linear" else []
    graph = {"dim": 7, "nodes": [[operation, list(range(count)), numbers]], "outputs": [7]}
    x = torch.randn(LANES, 7, generator=stream(0), dtype=torch.float64) * torch.logspace(-2, 2, LANES)[:, None]
    x[:12] = torch.randint(-2, 3, (12, 7), generator=stream(1)).double()
    tape = tape_of(7, graph)
    registers = np.zeros((tape.registers, LANES))
    registers[:7] = x.T
    evaluate(tape.codes, tape.numbers, registers)
    np.testing.assert_allclose(registers[tape.outputs[0]], Program(graph)(x)[:, 0], rtol=1e-11, atol=1e-14)


def test_the_noise_is_normal_and_has_the_given_covariance():
    system = System.from_equations({"x": "0", "y": "0"}, sigma=[[1, 0], [0.6, 0.8]], domain=(-1e3, 1e3), walls=True)
    x = simulator(system, 0.5, 1.0).run(torch.zeros(400_000, 2).double(), 1.0, 1, stream(0))[0]
    assert torch.cov(x.T).flatten().tolist() == pytest.approx([1, 0.6, 0.6, 1], abs=0.007)
    assert (x**4).mean(0).tolist() == pytest.approx([3, 3], abs=0.06)
    assert float((x[:, 0] > 3).double().mean()) == pytest.approx(0.00135, abs=2e-4)


@BOTH
def test_the_weak_order_is_two_with_constant_noise(compiled):
    """The stationary variance of dx = −x dt + sqrt(2) dW is 1."""
    system = System.from_equations({"x": "-x"})
    errors = [1 - float(states(simulator(system, 1, h, compiled), [0], 20_000, 1.6, 200).var()) for h in (0.8, 0.4)]
    assert 1.9 < math.log2(errors[0] / errors[1]) < 2.6


@BOTH
def test_the_weak_order_is_two_with_itos_noise(compiled):
    """For dx = −x dt + x dW / 2 from 1, the mean of x² is exp(−1.75 t)."""
    system, x = System.from_equations({"x": "-x"}, sigma={"x": "x"}), torch.ones(1_000_000, 1).double()
    squares = [simulator(system, 0.125, h, compiled).run(x, 1, 1, stream(0)).square().mean() for h in (0.5, 0.25)]
    coarse, fine = (float(square) - math.exp(-1.75) for square in squares)
    assert 1.8 < math.log2(coarse / fine) < 3


@BOTH
@pytest.mark.parametrize(("calculus", "mean"), [("ito", 1.0), ("stratonovich", 1.1)])
def test_square_root_noise_gives_the_gamma_law(compiled, calculus, mean):
    system = System.from_equations({"x": "1 - x"}, sigma={"x": "sqrt(x)"}, walls="lower", calculus=calculus)
    x = states(simulator(system, 0.2, 0.1, compiled), [1], 3000, 1, 30)
    assert (float(x.mean()), float(x.var())) == pytest.approx((mean, 0.2 * mean), abs=0.008)


@BOTH
def test_a_pull_to_a_wall_gives_the_exponential_law(compiled):
    """The mirror is of first order there: the mass next to the wall is short by about 0.4 times the step."""
    system = System.from_equations({"x": "-1"}, walls="lower")
    for step in (0.08, 0.02, 0.002)[: 2 + compiled]:
        x = states(simulator(system, 1, step, compiled), [1], 3000, 1.6, 20)
        assert x.min() >= 0 and float(x.mean()) == pytest.approx(1, abs=0.03 + step)
        assert float((x < 0.2).double().mean()) == pytest.approx(1 - math.exp(-0.2), abs=0.005 + step / 2)


@BOTH
def test_correlated_noise_between_walls_is_uniform(compiled):
    """A mirror that ignored D would heap the walkers in two corners."""
    system = System.from_equations({"x": "0", "y": "0"}, sigma=[[1, 0], [0.6, 0.8]], domain=(0, 1), walls=True)
    x = states(simulator(system, 0.5, 0.002, compiled), [0.5, 0.5], 2000, 0.1, 20)
    assert float(torch.corrcoef(x.T)[0, 1]) == pytest.approx(0, abs=0.03)
    assert x.var(0).tolist() == pytest.approx([1 / 12, 1 / 12], rel=0.04)


def test_paths_depend_on_the_seed_and_not_on_the_threads(monkeypatch):
    system, runs = System.from_equations({"x": "x - x^3 - y", "y": "x"}), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        runs.append(states(simulator(system, 0.1, 0.01, turn=0.02), [1, 0], 300, 1, 20))
    assert torch.equal(*runs)


@BOTH
def test_a_step_far_too_long_for_a_stiff_start_is_shortened(compiled):
    """x′ = −x³ from 100, where the rate is 30,000."""
    slow = simulator(System.from_equations({"x": "-x^3"}), 1e-12, 0.1, compiled, turn=0.3)
    assert float(slow.run(torch.full((1, 1), 100.0).double(), 2, 1, stream(0))) == pytest.approx(0.5, rel=0.01)


def test_the_check_halves_a_step_that_is_too_long_and_keeps_one_that_is_not():
    system, x = System.from_equations({"x": "-x"}), torch.randn(4096, 1, generator=stream(0)).double()
    assert simulator(system, 1, 1.6).checked(x, 400, stream(0)).step <= 0.4
    assert simulator(system, 1, 0.1).checked(x, 400, stream(0)).step == 0.1


def test_splitting_finds_a_gaussian_tail_of_one_in_a_billion():
    generator, total = stream(0), 0.0
    start = torch.randn(500, 1, generator=generator).double()
    ensemble = WeightedEnsemble(simulator(System.from_equations({"x": "-x"}), 1, 0.02), start)
    for sweep in range(1500):
        ensemble.resample((ensemble.x[:, 0].clamp(0, 6.2) ** 2).long(), 40, generator)
        ensemble.advance(0.02, generator)
        total += float(ensemble.weights[ensemble.x[:, 0] > 6].sum()) * (sweep >= 500)
    assert float(ensemble.weights.sum()) == pytest.approx(1)
    assert total / 1000 == pytest.approx(9.87e-10, rel=0.4)


def test_the_stationary_law_of_rates_keeps_a_rare_state():
    rates = torch.tensor([[0, 1e-20, 0], [1, 0, 2], [0, 4, 0]], dtype=torch.float64)
    assert stationary(rates).tolist() == pytest.approx([1, 1e-20, 5e-21], rel=1e-6, abs=0)


def test_an_interrupt_stops_a_compiled_run(monkeypatch):
    """The kernel returns its steps when it ends, and left alone would take 64 × 10⁸."""
    sde, x = System.from_equations({"x": "-x"}).sde(0.1), torch.zeros(64, 1, dtype=torch.float64)
    simulator = Simulator.around(sde, x)
    simulator.run(x, 1.0, 1, stream(0))
    taken, advance = queue.Queue(), kernel.advance
    monkeypatch.setattr(kernel, "advance", Mock(side_effect=lambda *arguments: taken.put(advance(*arguments)) or 0))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    threading.Timer(0.2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            simulator.run(x, 1e8 * simulator.step, 1, stream(0))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert 0 < taken.get() < 32e8


def test_an_interrupt_does_not_wait_for_the_compiler(monkeypatch):
    sde, x = System.from_equations({"x": "-x"}).sde(0.1), torch.zeros(64, 1, dtype=torch.float64)
    simulator, stopped, waited = Simulator.around(sde, x), threading.Event(), queue.Queue()

    def compiling(*_):
        assert threading.current_thread() is not threading.main_thread()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        waited.put(stopped.wait(20))

    monkeypatch.setattr(kernel, "advance", Mock(side_effect=compiling, signatures=[]))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulator.run(x, simulator.step, 1, stream(0))
    finally:
        signal.signal(signal.SIGINT, previous)
        stopped.set()
    assert waited.get()


def test_an_abandoned_compiler_stops_and_can_start_again():
    """It would else go on catching the warnings of every thread."""
    double = numba.njit(lambda x: 2 * x)
    with pytest.raises(KeyboardInterrupt), abandoned_if(lambda: True):
        double(1)
    with abandoned_if(lambda: False):
        assert not double.signatures and double(1) == 2


def test_the_kernels_cache_key_follows_the_modules_that_they_import(tmp_path):
    def key(constant):
        source_digest.cache_clear()
        (tmp_path / "rules.py").write_text(f"SPARE = {constant}")
        (tmp_path / "steps.py").write_text(f"from {tmp_path.name}.rules import SPARE")
        (tmp_path / "kernel.py").write_text(f"from {tmp_path.name}.steps import SPARE")
        return source_digest(tmp_path / "kernel.py", tmp_path)

    assert key(1) == key(1) != key(2)
    assert source_digest(Path(kernel.__file__)) in kernel.advance._cache._cache_file._index_name


def test_walkers_that_the_flow_has_pinched_together_still_get_the_drifts_step():
    """As on a cycle that a third variable has decayed onto. Their spread there says nothing of the noise's reach."""
    sde = System.from_equations({"x": "-x", "z": "-z"}).sde(0.01)
    starts = torch.linspace(-1, 1, 64).double().outer(torch.tensor([1, 1e-67], dtype=torch.float64))
    simulator = Simulator.around(sde, starts)
    ends = simulator.run(starts.repeat(32, 1), 200 * simulator.step, 1, stream(0, "pinched"))[0]
    assert ends.var(0).tolist() == pytest.approx([0.01, 0.01], rel=0.12)
