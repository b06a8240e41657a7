"""What makes the steps right and fast on a GPU, checked without one."""

import collections
import dataclasses

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import read, small_problem
from torch_mixed_mssl.infer.solving import Options
from torch_mixed_mssl.infer.solving.iteration import Run, iterate

KINDS = ["continuous", "binary", "binary", "ordinal"]
aten = torch.ops.aten
READ_SCALAR = aten._local_scalar_dense.default
STALLS = {READ_SCALAR, aten.nonzero.default, aten._linalg_check_errors.default, aten.equal.default}


class Recorder(TorchDispatchMode):
    """Counts operations, and keeps or replays the scalars that the host reads."""

    def __init__(self, replay=None):
        super().__init__()
        self.counts, self.scalars, self.replay = collections.Counter(), [], replay
        self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function] += 1
        if function is READ_SCALAR and self.replay is not None:
            return self.replay.pop(0)
        result = function(*args, **kwargs or {})
        if function is READ_SCALAR:
            self.scalars.append(result)
        if isinstance(result, torch.Tensor) and result.layout is torch.strided:
            self.largest = max(self.largest, result.numel())
        return result


def under_way(n=60, p=50, sampler="gibbs", num_draws=16, density=0.05):
    model, X, Y = small_problem(
        KINDS, n=n, p=p, density=density, penalties={"lambda0": 3 * n**0.5, "xi0": 2.0}
    )
    Y[0, 0] = torch.nan
    program = read(model, X, Y)
    settings = Options(0, sampler, num_draws).settings(program.problem)
    run = Run.start(program.initial_state())
    for _ in range(2):
        run, _ = iterate(program.problem, run, settings)
    assert run.state.chains is not None
    return program.problem, run, settings


def to_fake(value):
    if isinstance(value, torch.Tensor):
        return torch.empty(value.shape, dtype=value.dtype, device="meta")
    if dataclasses.is_dataclass(value):
        return type(value)(**{name: to_fake(field) for name, field in vars(value).items()})
    return type(value)(*map(to_fake, value)) if hasattr(value, "_fields") else value


@pytest.fixture(autouse=True)
def _visible_lists(monkeypatch):
    """``tolist`` bypasses the dispatcher. Here it is one recorded read, as on a device."""
    plain, lists = torch.Tensor.tolist, []

    def tolist(tensor):
        tensor.new_zeros(()).item()
        lists.append(lists[-1] if tensor.device.type == "meta" else plain(tensor))
        return lists[-1]

    monkeypatch.setattr(torch.Tensor, "tolist", tolist)
    monkeypatch.setattr(FakeTensor, "tolist", tolist)


def iterate_on_fake_tensors(problem, run, settings, spoil=lambda problem: problem):
    with Recorder() as real:
        iterate(problem, run, settings)
    with FakeTensorMode():
        problem, run = spoil(to_fake(problem)), to_fake(run)
        with Recorder(real.scalars):
            return iterate(problem, run, settings)[0]


@pytest.mark.parametrize(("sampler", "p"), [("gibbs", 50), ("liness", 50), ("gibbs", 400)])
def test_an_iteration_stays_on_its_device(sampler, p):
    run = iterate_on_fake_tensors(*under_way(p=p, sampler=sampler))
    assert {x.device.type for x in tree_leaves(run.state) if x is not None} == {"meta"}


def test_a_stray_cpu_tensor_would_be_caught():
    with pytest.raises(RuntimeError, match="device"):
        iterate_on_fake_tensors(*under_way(), lambda p: p._replace(diagonal_rate=torch.ones(1, 4)))


def test_the_generator_is_made_on_the_device_of_the_data(monkeypatch):
    problem, devices, generator = under_way()[0], [], torch.Generator()
    monkeypatch.setattr(torch, "Generator", lambda device: devices.append(device) or generator)
    Options(0).settings(to_fake(problem))
    assert devices == [torch.device("meta")]


def work(**design):
    """Operations and host synchronisations in the busiest of a few iterations."""
    problem, run, settings = under_way(**design)
    operations, stalls = [], []
    for _ in range(4):
        with Recorder() as recorder:
            run, _ = iterate(problem, run, settings)
        operations.append(recorder.counts.total())
        stalls.append(sum(recorder.counts[function] for function in STALLS))
    return max(operations), max(stalls)


def test_operations_and_synchronisations_do_not_grow_with_n_or_p():
    operations, stalls = work(n=200, p=100, density=0.03)
    assert stalls <= 16
    for larger in (
        {"n": 4000, "p": 100, "density": 0.03},
        {"n": 200, "p": 4000, "density": 0.00075},
    ):
        more_operations, more_stalls = work(**larger)
        assert more_operations <= 1.3 * operations
        assert more_stalls <= 16


def test_no_tensor_grows_with_the_number_of_draws_or_is_p_by_p():
    sizes = []
    for num_draws in (16, 160):
        arguments = under_way(p=2000, num_draws=num_draws, density=0.001)
        with Recorder() as recorder:
            iterate(*arguments)
        sizes.append(recorder.largest)
    assert sizes[0] == sizes[1] <= 60 * 2000
