import pytest


@pytest.fixture(autouse=True)
def _apart_from_the_user(monkeypatch):
    monkeypatch.setenv("JAXMETA_CACHE", "off")
    monkeypatch.delenv("JAXMETA_TRACEBACK", raising=False)
