"""Each case runs a copy of the package in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qsd_sparse as qsd

# One small kernel that inlines a helper from another file.
PROBE = """
from .wide import BIAS
from .jit import kernel

@kernel
def bias():
    return BIAS
"""
REPORT = """
from qsd_sparse._machine.probe import bias
print(bias(), sum(bias.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "qsd_sparse"
    shutil.copytree(Path(qsd.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "_machine" / "probe.py").write_text(PROBE)
    return copy


def run(package, before="", **variables):
    """The kernel's value, and whether it came from the cache."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    printed = subprocess.check_output(
        [sys.executable, "-B", "-W", "error::UserWarning", "-c", before + REPORT],
        cwd=package.parent,
        env=environment,
    ).split()
    return float(printed[0]), bool(int(printed[1]))


def test_an_upgrade_of_another_file_compiles_again_and_a_damaged_cache_is_replaced(package):
    assert run(package) == (2.0**48, False)
    wide = package / "_machine" / "wide.py"
    wide.write_text(wide.read_text().replace("BIAS = 2.0**48", "BIAS = 2.0**40"))
    assert run(package) == (2.0**40, False)
    [stored] = package.rglob("*.kernel")  # The old one is gone.
    whole = stored.read_bytes()
    for damaged in (b"", whole[:500] + bytes(100) + whole[600:]):
        stored.write_bytes(damaged)
        assert run(package) == (2.0**40, False)
    assert run(package) == (2.0**40, True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_does_not_end_the_work(package):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    assert run(package, before=full) == (2.0**48, False)
    assert [path for path in (package / "__pycache__").rglob("*") if path.is_file()] == []


@pytest.mark.skipif(sys.platform != "linux", reason="follows XDG_CACHE_HOME")
def test_a_package_that_cannot_be_written_caches_elsewhere(package, tmp_path):
    (package / "__pycache__").write_text("a file, which not even root can use as a folder")
    home = str(tmp_path / "home")
    assert [run(package, XDG_CACHE_HOME=home)[1] for _ in range(2)] == [False, True]
