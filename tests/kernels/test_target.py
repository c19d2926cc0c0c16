import platform

import pytest

from diffura.errors import DiffuraError
from diffura.kernels import target


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs LLVM's x86 target")
@pytest.mark.parametrize(
    ("cpu", "features", "unit"),
    [
        ("skylake-avx512", "", (16, 32)),
        ("skylake-avx512", "-avx512f", (8, 16)),
        ("haswell", "", (8, 16)),
        ("znver3", "", (8, 16)),
        ("generic", "", (4, 16)),
    ],
)
def test_the_vectors_are_as_wide_as_the_registers(cpu, features, unit):
    assert target.vector_unit("x86_64-unknown-linux-gnu", cpu, features) == unit


def test_arm_has_four_lanes():
    assert target.vector_unit("arm64-apple-darwin", "apple-m1", "") == (4, 32)


def test_another_width_is_refused(monkeypatch):
    monkeypatch.setenv("DIFFURA_LANES", "6")
    with pytest.raises(DiffuraError, match="DIFFURA_LANES must be 4, 8 or 16"):
        target._chosen_unit()
