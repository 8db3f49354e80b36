"""Jobs that cannot fit are refused before they begin."""

import pandas as pd
import pytest
from every_case import fitted_case

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference import fit
from spatialzoo.inference.results.pieces import bytes_for_each_draw
from spatialzoo.inference.target import Target
from spatialzoo.runtime import memory

MACHINE = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 4000 kB\nSwapFree: 1000 kB\n"}
VERSION_2 = {
    "proc/self/cgroup": "0::/jobs/ours\n",
    "sys/fs/cgroup/jobs/ours/memory.max": "max\n",
    "sys/fs/cgroup/jobs/memory.max": "3000\n",
    "sys/fs/cgroup/jobs/memory.stat": "anon 500\nfile 2000\nshmem 100\n",
}
VERSION_1 = {
    "proc/self/cgroup": "3:cpu:/\n2:memory:/docker/ours\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000\n",
    "sys/fs/cgroup/memory/memory.stat": "total_rss 1000\n",
}


@pytest.mark.parametrize(("files", "free"), [({}, 5_120_000), (VERSION_2, 2400), (VERSION_1, 6000)])
def test_the_tightest_limit_counts(tmp_path, files, free):
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.available_bytes(tmp_path) == free


def test_too_many_draws_are_refused_before_any_work(monkeypatch):
    model, _ = fitted_case("coal_mining")
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    monkeypatch.setattr(fit, "Target", None)
    with pytest.raises(sz.InputError, match=r"1\.0 GB is free\. Reduce `draws` to"):
        sz.sample(model, draws=10**9)


def test_factors_count_too(monkeypatch):
    model, idata = fitted_case("matern_field")
    composed, held = composed_of(model), idata["posterior"].nbytes + idata["log_likelihood"].nbytes
    monkeypatch.setattr(memory, "TOO_SMALL_TO_ASK", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: held)
    each_draw = bytes_for_each_draw(composed.structure)
    memory.require_room_to_fit(each_draw, 1, 30)
    with pytest.raises(sz.InputError, match=r"sparse factors.*coarser mesh"):
        memory.require_room_to_fit(each_draw, 1, 30, Target(composed.structure).factor_bytes)


def test_too_large_a_prediction_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 30e6)
    with pytest.raises(sz.InputError, match=r"about 48 MB.*at most 50,000 at a time"):
        sz.predict(*fitted_case("coal_mining"), pd.DataFrame({"year": [1905] * 100_000}))
