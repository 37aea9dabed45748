import pytest

from tests.black_boxes import MARGIN, bar


@pytest.fixture
def office(tmp_path):
    """A model where its solver is."""
    return bar(tmp_path / "office", source=MARGIN)


@pytest.fixture
def gateway(tmp_path):
    """The same model, where its solver is not."""
    return bar(tmp_path / "gateway")
