"""The vector unit that numba compiles for."""

import os
import re
from typing import NamedTuple

from llvmlite import binding
from numba.core import codegen, config

from diffura.errors import require

_PROBE = """
define void @probe(ptr %address) {
  %vector = load <16 x float>, ptr %address
  %square = fmul <16 x float> %vector, %vector
  store <16 x float> %square, ptr %address
  ret void
}
"""


class VectorUnit(NamedTuple):
    """The float32 lanes of a vector register, and the number of those registers."""

    lanes: int
    registers: int


#: AVX-512, AVX2 and NEON, by the value of DIFFURA_LANES that imposes their layout on any CPU.
UNITS = {"16": VectorUnit(16, 32), "8": VectorUnit(8, 16), "4": VectorUnit(4, 32)}


def vector_unit(triple: str, cpu: str, features: str) -> VectorUnit:
    """The unit of an LLVM target. A CPU's name implies features, so we look at compiled code."""
    if not re.match("x86|i.86", triple):
        return UNITS["4"]
    machine = binding.Target.from_triple(triple).create_target_machine(cpu, features)
    assembly = machine.emit_assembly(binding.parse_assembly(_PROBE))
    if "zmm" in assembly:
        return UNITS["16"]
    return UNITS["8"] if "ymm" in assembly else VectorUnit(4, 16)


def _chosen_unit() -> VectorUnit:
    if forced := os.environ.get("DIFFURA_LANES"):
        require(forced in UNITS, f"DIFFURA_LANES must be 4, 8 or 16, not {forced!r}")
        return UNITS[forced]
    codegen.initialize_llvm()
    cpu, features = getattr(config, "CPU_NAME", None), getattr(config, "CPU_FEATURES", None)
    return vector_unit(
        binding.get_process_triple(),
        binding.get_host_cpu_name() if cpu is None else cpu,
        codegen.get_host_cpu_features() if features is None else features,
    )


LANES, REGISTERS = _chosen_unit()
