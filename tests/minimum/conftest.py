import pytest

from jaxnsd._program.host import meter


@pytest.fixture(autouse=True)
def _on_host(monkeypatch):
    """Only a very long descent is compiled. The tests under `jit` cover that tier."""
    monkeypatch.setattr(meter, "SHARE", 1)
