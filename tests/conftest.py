import pytest


@pytest.fixture(autouse=True)
def wide_terminal(monkeypatch):
    """Tables wrap at the terminal's width, which pytest-xdist hands on to its workers."""
    monkeypatch.setenv("COLUMNS", "200")
