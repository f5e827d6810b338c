import pytest

from pymc_asi.pymc.common import updater


@pytest.fixture(autouse=True)
def fewer_moves_in_a_draw(monkeypatch):
    """These models have a handful of indicators, so this many moves forget the last draw too."""
    monkeypatch.setattr(updater, "USUAL_MOVES", 256)
