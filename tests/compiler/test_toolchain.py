import platform
import signal
import time

import pytest
import torch

from tamed_torch.compiler.backend import cache
from tests.helpers import output_of, run_python, start_python

RUN = """
sde = tt.TamedEulerSDE(lambda x: -x - x**3)
for _ in range(2):
    x = sde(torch.ones(40, 3), 100, seed=0)
print(sde.explain(x, 100)[:5], round(float(x.sum()), 2))
"""


@pytest.fixture(scope="module")
def answer():
    return run_python(RUN).split()[-1]


@pytest.mark.parametrize(
    ("env", "cause"), [({"PATH": ""}, "pip install ziglang"), ({"CXX": "false"}, "compiler false failed")]
)
def test_without_a_working_compiler_there_is_one_warning_and_the_same_answer(env, cause, answer):
    output = run_python("import sys; sys.modules['ziglang'] = None" + RUN, **{"CXX": "", **env})
    assert output.count("FallbackWarning") == 1 and cause in output and output.split()[-2:] == ["eager", answer]


def test_the_cache_survives_a_race_and_a_truncated_entry(tmp_path, answer):
    for process in [start_python(RUN, TAMED_TORCH_CACHE=tmp_path) for _ in range(2)]:
        assert output_of(process).split() == ["fused", answer]
    assert (tmp_path / "kernels").stat().st_mode & 0o077 == 0
    for entry in (tmp_path / "kernels").iterdir():
        entry.write_bytes(entry.read_bytes()[:1000])
    assert run_python(RUN, TAMED_TORCH_CACHE=tmp_path).split() == ["fused", answer]


def test_a_cache_that_cannot_be_made_or_trusted_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    (tmp_path / "open" / "kernels").mkdir(parents=True)
    (tmp_path / "open" / "kernels").chmod(0o777)
    for root in (tmp_path / "file" / "home", tmp_path / "open"):
        monkeypatch.setenv("TAMED_TORCH_CACHE", str(root))
        entry = cache.fetch(str(root), ".so", lambda: b"kernel")
        assert entry.read_bytes() == b"kernel" and tmp_path not in entry.parents


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instruction sets are x86's")
@pytest.mark.parametrize(("march", "lanes"), [("x86-64", 4), ("x86-64-v3", 8)])
def test_another_cpu_gets_its_own_kernels_and_the_same_answer(march, lanes, answer):
    if lanes == 8 and torch.backends.cpu.get_cpu_capability() == "DEFAULT":
        pytest.skip("this CPU has no AVX2")
    code = RUN + f"assert '#define LANES {lanes}' in sde.kernel_source(x)\n"
    code += "from tests.compiler.test_operations import GROUPS, assert_alike\n"
    code += "for dtype in (torch.float32, torch.float64):\n"
    code += "    assert_alike(GROUPS['functions'], torch.randn(50, 6, dtype=dtype))"
    assert run_python(code, TAMED_TORCH_MARCH=march).split() == ["fused", answer]


def test_ctrl_c_stops_a_run_that_would_take_days():
    process = start_python(
        RUN + "print('running', flush=True)\ntry: sde(x, 10**13)\nexcept KeyboardInterrupt: print('stopped')"
    )
    while "running" not in process.stdout.readline():
        assert process.poll() is None
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "stopped" in output_of(process)
