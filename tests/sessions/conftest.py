import pytest


@pytest.fixture
def csv(tmp_path):
    """Put text in a file, and return its path."""

    def csv(text):
        (path := tmp_path / "sessions.csv").write_text(text, encoding="utf-8")
        return path

    return csv
