import importlib
import sys

import numba
import pytest

from diffura.kernels import cache

IMPORTS = "import numba, numpy as np\nfrom diffura.kernels.compiler import inline, kernel\n"
FILES = {
    "constants": "SCALE = 2\nOFFSET = 0\nTABLE = np.array([0, 0])\nPAIR = (0, 0)",
    "deep": "from toy.constants import SCALE\n@inline\ndef scale(x): return SCALE * x",
    "plain": "@numba.extending.register_jitable\ndef zero(): return 0",
    "helper": "from toy.deep import scale\n@inline\ndef help(x, more=0): return scale(x) + more",
    "main": """
import toy.constants
from toy.constants import PAIR, TABLE
from toy.helper import help
from toy.plain import zero
@kernel
def run(x): return later(x) + toy.constants.OFFSET + TABLE[1] + sum([PAIR[1] for _ in (0,)])
@inline
def later(x): return help(x) + zero()
@kernel
def apart(x): return x
""",
}


class Toy:
    """A package of kernels, imported afresh as by a new process."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(IMPORTS + text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        cache.source_digest.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        return importlib.import_module("toy.main")


@pytest.fixture
def toy(tmp_path, monkeypatch):
    package = Toy(tmp_path / "toy")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield package
    package.forget()


def test_a_changed_helper_recompiles_its_kernels_and_no_others(toy):
    def run():
        main = toy.load()
        return (
            main.run(1),
            main.apart(1),
            *(len(f.stats.cache_hits) for f in (main.run, main.apart)),
        )

    assert run() == (2, 1, 0, 0)
    assert run() == (2, 1, 1, 1)
    toy.edit("deep", "SCALE * x", "SCALE + x")
    assert run() == (3, 1, 0, 1)


@pytest.mark.parametrize(
    "change",
    [
        ("constants", "SCALE = 2", "SCALE = 3"),
        ("constants", "OFFSET = 0", "OFFSET = 1"),
        ("constants", "[0, 0]", "[0, 1]"),
        ("constants", "(0, 0)", "(0, 1)"),
        ("helper", "more=0", "more=1"),
        ("plain", "return 0", "return 1"),
    ],
)
def test_whatever_a_kernel_reads_is_in_its_fingerprint(toy, change):
    before = cache.fingerprint(toy.load().run.py_func)
    toy.edit("constants", "SCALE =", "UNUSED = 1\nSCALE =")
    assert cache.fingerprint(toy.load().run.py_func) == before
    toy.edit(*change)
    assert cache.fingerprint(toy.load().run.py_func) != before


def test_an_edit_after_the_import_does_not_relabel_the_old_code(toy):
    before = cache.fingerprint(toy.load().run.py_func)
    main = toy.load()
    toy.edit("deep", "SCALE * x", "SCALE + x")
    assert cache.fingerprint(main.run.py_func) == before


@pytest.mark.parametrize("file", ["vectors.py", "lowering.py", "compiler.py"])
def test_the_files_behind_the_vector_operators_are_in_the_fingerprint(file, monkeypatch):
    from diffura.codes.tail_biting_kernel import _decode

    before, digest = cache.fingerprint(_decode.py_func), cache.source_digest
    monkeypatch.setattr(cache, "source_digest", lambda path: digest(path) * (file not in path))
    assert cache.fingerprint(_decode.py_func) != before


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set as on Linux")
@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_read_only_install_runs(toy, tmp_path, monkeypatch, home_is_writable):
    blocked = toy.folder / "__pycache__"
    blocked.touch()  # a file in the folder's place stops even root
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" if home_is_writable else blocked))
    assert toy.load().apart(1) == 1
    assert any(tmp_path.rglob("*.nbc")) == home_is_writable


@pytest.mark.parametrize("moved", ["_impl", "_cache_file"])
def test_kernels_run_uncached_if_numba_moves_its_private_parts(toy, monkeypatch, moved):
    begin = cache.FunctionCache.__init__
    monkeypatch.setattr(
        cache.FunctionCache, "__init__", lambda self, f: begin(self, f) or delattr(self, moved)
    )
    cache._warn_uncached.cache_clear()
    with pytest.warns(UserWarning, match="cannot cache"):
        assert toy.load().apart(1) == 1
    assert not any(toy.folder.rglob("*.nbc"))


def test_a_cached_kernel_that_is_cut_short_is_compiled_and_stored_again(toy):
    toy.load().apart(1)
    for path in toy.folder.rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    for hits in (0, 1):
        apart = toy.load().apart
        assert (apart(1), len(apart.stats.cache_hits)) == (1, hits)
