import numpy as np
import pytest


@pytest.fixture(scope="session")
def pages():
    """150 small noisy pages of 12 bits, which make groups of 64, 64 and 22."""
    random = np.random.default_rng(0)
    pages = random.poisson(random.uniform(200, 900, (24, 40)), (150, 24, 40)).astype(np.uint16)
    pages.flags.writeable = False
    return pages


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
