import pytest

from pl_wirecut._core.devices.pool import tasks


@pytest.fixture
def a_task_for_each_circuit(monkeypatch):
    monkeypatch.setattr(tasks, "TASK_WORK", 1)
