import pytest

from pdip_numba.batch import _job


@pytest.fixture
def solved(monkeypatch):
    """The indices of the instances that this process goes on to solve."""
    indices, run = [], _job.Job.run

    def counting(job, task):
        report = run(job, task)
        indices.extend(range(report.chunk.start, report.chunk.stop))
        return report

    monkeypatch.setattr(_job.Job, "run", counting)
    return indices
