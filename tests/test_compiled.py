import os
import re
import subprocess
import sys
from itertools import product
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from timefuse import compiled
from timefuse.errors import InputError

CALLER = """
from callee import constant
from timefuse.compiled import is_cached, kernel

@kernel()
def twice():
    return 2 * constant()

print(is_cached(twice), twice())
"""
CALLEE = """
from timefuse.compiled import kernel

@kernel(inner=True)
def constant():
    return {}
"""


def test_the_cache_is_reused_until_a_callee_in_another_file_changes(tmp_path):
    def run():
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, tmp_path / "caller.py"], env=environment, text=True).split()

    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    assert [run(), run()] == [["False", "2"], ["True", "2"]]
    (tmp_path / "callee.py").write_text(CALLEE.format(5))
    assert run() == ["False", "10"]


def test_a_damaged_cache_is_compiled_afresh_and_mended(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def loads_from_disk():
        @compiled.kernel()
        def double(x):
            return 2 * x

        assert double(21) == 42
        return bool(double.stats.cache_hits)

    def one_bit_flipped(content):
        place = content.index(b"double", len(content) // 8)
        return content[:place] + b"e" + content[place + 1 :]

    assert [loads_from_disk(), loads_from_disk()] == [False, True]
    damages = [lambda content: b"", lambda content: content[: len(content) // 2], lambda content: bytes(len(content))]
    for suffix, damage in [*product(["nbi", "nbc"], damages), ("nbc", one_bit_flipped)]:
        (path,) = tmp_path.rglob(f"*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert [loads_from_disk(), loads_from_disk()] == [False, True]


def test_kernels_compile_where_numba_lacks_the_private_options(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiled, "import_module", lambda name: SimpleNamespace(CPUTargetOptions=object))

    @compiled.kernel(inner=True)
    def double(x):
        return 2 * x

    assert not {"_nrt", "no_cpython_wrapper", "no_cfunc_wrapper"} & set(double.targetoptions)
    assert double(21) == 42


def test_switching_compilation_off_gives_one_plain_message(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    double = compiled.kernel()(lambda x: 2 * x)
    assert compiled.is_cached(double)  # so no compilation is announced
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT is set"):
        double(21)


def test_no_call_is_left_that_could_reach_another_copy_of_an_inner_kernel(tmp_path, monkeypatch):
    """Two copies may sum in different orders, and which one runs would depend on what the process had compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(globals(), "_long_sum", compiled.kernel(vectorise=True, inner=True)(_long_sum))

    @compiled.kernel()
    def caller(x):
        return _long_sum(x, 1.0) + _long_sum(x[1:], 2.0)

    assert caller(np.ones(3)) == 3 * 3 + 2 * 10
    (code,) = caller.inspect_llvm().values()
    assert not re.search(r"call [^\n]*_long_sum", code)


def _long_sum(x, power):
    total = 0.0
    for i in range(len(x)):
        total += x[i] * power
    for i in range(len(x)):
        total += x[i] * x[i] * power**2
    for i in range(len(x)):
        total += abs(x[i]) * power**2
    return total
