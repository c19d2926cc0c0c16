"""`python -m tests.kernels.aarch64 [pytest arguments]`: what can be checked of ARM on any CPU.

Runs tests with NEON's four lanes and tiles. Then LLVM turns each kernel that they compiled into
an aarch64 object file. That code is not run.
"""

import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from llvmlite import binding

ROOT = Path(__file__).resolve().parents[2]
TRIPLE = "aarch64-unknown-linux-gnu"
FOLDERS = ["kernels", "codebooks", "codes", "inference", "parameters", "schemes/tanner"]
#: On x86, LLVM has put a special instruction into numba's reference counting. This undoes it.
COUNT_DOWN = """
define internal i8 @count_down(ptr %count, i64 %by, i32 %condition) {
  %old = atomicrmw sub ptr %count, i64 %by monotonic
  %last = icmp eq i64 %old, %by
  %result = zext i1 %last to i8
  ret i8 %result
}
"""


def kernels():
    """Each kernel of the package by name, or None if no test has imported it."""
    for path in sorted((ROOT / "diffura").rglob("*.py")):
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            yield f"{module}.{name}", getattr(sys.modules.get(module), name, None)


def cross_compile(code):
    """The aarch64 assembly of a kernel's LLVM code, once an object file has been made of it."""
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(TRIPLE).create_target_machine("neoverse-n1", opt=3)
    code = re.sub(r"declare i8 @llvm\.x86\.atomic\.sub\.cc\.i64.*", COUNT_DOWN, code)
    code = code.replace("llvm.x86.atomic.sub.cc.i64", "count_down")
    assert "llvm.x86" not in code, "the kernel uses an x86 instruction"
    module = binding.parse_assembly(code)
    module.triple, module.data_layout = TRIPLE, str(machine.target_data)
    module.verify()
    assert machine.emit_object(module.clone())[18] == 183, "not an ELF file for aarch64"
    return machine.emit_assembly(module)


def main(arguments):
    """Prints a line a kernel, and returns pytest's exit code."""
    everything = [*(str(ROOT / "tests" / folder) for folder in FOLDERS), "-k", "not aarch64"]
    with TemporaryDirectory() as cache:  # a cached kernel has lost its LLVM code
        os.environ.update(DIFFURA_LANES="4", NUMBA_CACHE_DIR=cache)
        outcome = pytest.main(["-q", *(arguments or everything)])
    for name, kernel in kernels():
        if kernel and kernel.signatures:
            assembly = "".join(map(cross_compile, kernel.inspect_llvm().values()))
            count = len(re.findall(r"fml[as].*\.4s", assembly))
            print(f"{name}: compiled, {count} NEON multiply-adds")
        else:
            print(f"{name}: not called by these tests")
    return outcome


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
