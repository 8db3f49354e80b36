"""The paths that containers, macOS and Windows take, forced on whichever machine this is."""

import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from packaging.requirements import Requirement
from scipy import sparse

import spatialzoo as sz
from spatialzoo.files import whole_file
from spatialzoo.precision import Symmetric, analysis, native, ordering
from spatialzoo.runtime import machine
from spatialzoo.runtime.replicates import run_replicates

ROOT = Path(__file__).resolve().parents[2]
VERSION_1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("cgroup", "files", "cores"),
    [
        ("", {}, 64),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "50000 100000\n"}, 1),
        ("0::/jobs/7", {"jobs/cpu.max": "250000 100000", "jobs/7/cpu.max": "800000 100000"}, 3),
        ("4:cpu,cpuacct:/docker/a", VERSION_1 | {"cpu/cpu.cfs_quota_us": "400000\n"}, 4),
        ("4:cpu,cpuacct:/docker/a", VERSION_1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(cgroup, files, cores, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": cgroup}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.available_cores(tmp_path) == cores


def test_memory_is_known_without_proc_or_sysconf(tmp_path):
    assert 1e8 < machine.available_bytes(tmp_path) < 1e14


@pytest.mark.parametrize(
    ("system", "processor", "has_metis", "numba_release"),
    [
        ("linux", "x86_64", True, "0.68.1"),
        ("linux", "aarch64", False, "0.68.1"),
        ("darwin", "arm64", True, "0.68.1"),
        ("darwin", "x86_64", True, "0.62.1"),
        ("win32", "AMD64", False, "0.68.1"),
    ],
)
def test_no_system_is_asked_for_a_wheel_that_it_lacks(system, processor, has_metis, numba_release):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    where = {"sys_platform": system, "platform_machine": processor}
    needs = [x for x in map(Requirement, listed) if not x.marker or x.marker.evaluate(where)]
    assert any(x.name == "pymetis" for x in needs) == has_metis
    assert [numba_release in x.specifier for x in needs if x.name == "numba"] == [True]


def test_without_metis_a_factor_is_right_and_still_sparse(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    side = 40
    path = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.kronsum(path, path).tocsr()
    lower = sparse.tril(matrix).tocoo()
    flops = analysis.choose_elimination(side**2, lower.row, lower.col, 0).flops
    assert flops < side**4 / 3  # a band takes side⁴, and the best band half of that
    right = np.cos(np.arange(side**2))
    solved = Symmetric.from_sparse(matrix).cholesky().solve(right)
    np.testing.assert_allclose(matrix @ solved, right, atol=1e-10)


@given(st.integers(2, 40), st.floats(0, 1), st.integers(0, 99))
def test_minimum_degree_orders_any_graph(size, density, seed):
    links = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    assert sorted(ordering._minimum_degree(sparse.csr_array(links | links.T))) == [*range(size)]


def test_a_kernel_compiles_where_no_cache_can_be_written():
    twice = eval(compile("lambda x: 2 * x", "a file that is nowhere", "eval"))
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(twice)
    assert native.compiled(twice, "int64(int64)")(21) == 42
    for source in (ROOT / "spatialzoo").rglob("*.py"):
        assert source.name == "native.py" or "cache=True" not in source.read_text("utf-8"), source


def test_a_cached_kernel_is_compiled_again_when_a_file_that_it_draws_on_changes(
    tmp_path, monkeypatch
):
    (source := tmp_path / "kernel.py").write_text("def scaled(x):\n    return FACTOR * x\n")

    def answer(factor, digest):
        monkeypatch.setattr(native, "_digest", lambda: digest)
        names = {"__name__": __name__, "FACTOR": factor}
        exec(compile(source.read_text(), source, "exec"), names)
        return native.compiled(names["scaled"], "int64(int64)")(1)

    assert [answer(2, "old"), answer(3, "old"), answer(3, "new")] == [2, 2, 3]


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="It names an x86 processor.")
def test_the_kernels_are_right_on_a_processor_with_no_masked_instructions(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    tests = [ROOT / "tests/precision/test_cholesky.py", "-k", "values or lanes"]
    subprocess.run([sys.executable, "-m", "pytest", *tests], env=os.environ | plain, check=True)


def test_files_are_written_where_links_and_syncing_are_not_offered(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(22, "Invalid argument")

    for name in ("link", "fsync", "chmod"):
        monkeypatch.setattr(os, name, lambda *_, **__: unsupported())
    for text, overwrite in (("first", False), ("second", True)):
        with whole_file(tmp_path / "a.txt", overwrite) as partial:
            partial.write_text(text)
        assert [path.read_text() for path in tmp_path.iterdir()] == [text]


UNGUARDED = """
import os, signal, types
import pandas as pd
from spatialzoo.runtime import replicates

print("begun", flush=True)
replicates.sys = types.SimpleNamespace(platform="darwin")

def task(index):
    if index == 2 and not os.path.exists("died"):
        open("died", "w").close()
        os.kill(os.getpid(), signal.SIGTERM)
    return pd.DataFrame({"square": [index**2], "process": [os.getpid()]})

table, failures = replicates.run_replicates(task, 4, {}, cores=2)
print(table["square"].tolist(), (table["process"] != os.getpid()).sum(), failures)
"""


def test_spawned_workers_do_not_run_a_script_again(tmp_path):
    (tmp_path / "study.py").write_text(UNGUARDED)
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert (done.stdout, done.stderr) == ("begun\n[0, 1, 4, 9] 3 {}\n", "")
    assert (tmp_path / "died").exists()


def test_a_study_outlives_its_folder(tmp_path):
    def task(index):
        shutil.rmtree(tmp_path / "study", ignore_errors=True)
        return pd.DataFrame({"square": [index**2]})

    with pytest.warns(sz.SpatialzooWarning, match="not all its fits are kept"):
        table, _ = run_replicates(task, 3, {}, folder=tmp_path / "study", cores=1)
    assert table["square"].tolist() == [0, 1, 4]
