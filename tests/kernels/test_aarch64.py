import re
import subprocess
import sys
from pathlib import Path


def test_four_lanes_agree_with_torch_and_compile_for_aarch64():
    tests = ["tests/inference/bilinear/test_bigamp.py", "-k", "kernel", "-p", "no:cacheprovider"]
    result = subprocess.run(
        [sys.executable, "-m", "tests.kernels.aarch64", *tests],
        cwd=Path(__file__).resolve().parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    counts = dict(re.findall(r"\.(\w+): compiled, (\d+) NEON", result.stdout))
    assert int(counts["multiply"]) >= 24  # a tile of 6 rows and 4 vectors
    assert int(counts["multiply_transposed"]) >= 16
    assert int(counts["pattern_posterior"]) > 0
