import contextlib
import functools
import gc
import importlib.util
import os
import sys
from pathlib import Path

import hypothesis
import pytest
import torch

from tests.support.helpers import SEED, on

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
    with contextlib.suppress(ImportError, AttributeError):
        from triton.runtime.interpreter import interpreter_builder

        # Its check of each integer operation for overflow takes half of its time.
        object.__setattr__(interpreter_builder.options, "sanitize_overflow", False)

        def _splat(kind, scalar, splat=interpreter_builder.create_splat):
            """It gives a comparison its operands' type, which Triton 3.9 refuses in a mask."""
            out = splat(kind, scalar)
            out.data = out.data.astype(bool) if scalar.data.dtype == bool else out.data
            return out

        interpreter_builder.create_splat = _splat
# Lightning would pick MPS, which a hosted Mac reports and cannot allocate on.
torch.backends.mps.is_available = functools.cache(lambda: False)  # Dynamo unwraps it.
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(50_000)  # The compilers make millions of objects that last.

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# Triton is for Linux only, and so is a safe fork.
MISSING = ["triton"] * (not importlib.util.find_spec("triton")) + ["fork"] * (
    sys.platform != "linux"
)
collect_ignore = ["kernels/test_triton.py", "kernels/test_gpu_calls.py"] * ("triton" in MISSING)

PATHS = [("cpu", "torch"), ("cpu", "numba")]
if torch.cuda.is_available():
    PATHS += [("cuda", "torch"), ("cuda", "triton")]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(SEED)


@pytest.fixture(params=PATHS, ids="-".join)
def backend(request):
    """Each back end on each device of this machine; the device is the default during the test."""
    with on(request.param[0]):
        yield request.param[1]


@pytest.fixture(params=sorted({device for device, _ in PATHS}))
def device(request):
    with on(request.param):
        yield request.param


class Recordings:
    """`data / name` is a path among the public recordings, or skips the test if it is missing."""

    def __truediv__(self, name):
        folder = os.environ.get("TORCH_HOSST_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"needs {name} in the folder TORCH_HOSST_DATA; see docs/data.md")
        return Path(folder, name)

    def require(self, *names):
        return [self / name for name in names]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for fixture, marker in (("data", "recordings"), ("unchecked", "cuda")):
            if fixture in getattr(item, "fixturenames", ()):
                item.add_marker(marker)
        params = getattr(getattr(item, "callspec", None), "params", {})
        given = [*params.values(), *params.get("backend", ())]
        if any(isinstance(each, str) and each in ("cuda", "triton") for each in given):
            item.add_marker("cuda")
        if any(isinstance(each, str) and each in MISSING for each in given):
            item.add_marker(pytest.mark.skip(reason=f"this system lacks {' and '.join(MISSING)}"))


def _lacking(error):
    """Why to skip, if another package is missing. CI installs them all, so there it is a fault."""
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    if error is None or os.environ.get("CI") or error.name.startswith(("torch_hosst", "tests")):
        return None
    return f"needs {error.name}"


def pytest_exception_interact(node, call, report):
    """For a module that cannot be collected."""
    if call.when == "collect" and (reason := _lacking(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(node.path), 0, reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        if reason := _lacking(error):
            pytest.skip(reason)
        raise


@pytest.fixture
def data():
    return Recordings()


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
