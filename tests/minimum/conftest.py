import numpy as np
import pytest

from jaxnsd._program.host import meter


@pytest.fixture(autouse=True)
def _on_host(monkeypatch):
    """Compiling would take ten times as long. The tests under `jit` cover that tier."""
    monkeypatch.setattr(meter, "SHARE", np.inf)
