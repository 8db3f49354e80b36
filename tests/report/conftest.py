import pytest
from matplotlib.figure import Figure


@pytest.fixture
def unrendered(monkeypatch):
    """Rendering pictures is most of a report's cost, and the tests in a browser do it."""

    def savefig(figure, file, **_):
        assert figure.axes[0].has_data()
        file.write(b"picture")

    monkeypatch.setattr(Figure, "savefig", savefig)
