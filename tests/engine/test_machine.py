import pytest

from dtsright import machine


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/user.slice/me/session\n", {"user.slice/me/memory.max": "300000000", "user.slice/cpu.max": "50000 100000",
                                         "user.slice/me/session/memory.max": "max"}),
        ("5:memory:/slurm/job\n3:cpu,cpuacct:/slurm\n", {"memory/slurm/job/memory.limit_in_bytes": "300000000",
                                                         "cpu/slurm/cpu.cfs_quota_us": "100000",
                                                         "cpu/slurm/cpu.cfs_period_us": "100000"}),
    ],
)  # fmt: skip
def test_a_limit_on_any_level_of_the_control_group(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    assert machine.cores.__wrapped__() == 1
    assert machine.memory_limits.__wrapped__() == (300_000_000,)
