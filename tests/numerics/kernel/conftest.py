import logging

import pytest


@pytest.fixture(autouse=True)
def left_to_xla(caplog):
    """The reasons for which programs had no kernel. A test that expects some must clear them."""
    caplog.set_level(logging.INFO, "jaxmeta")
    yield caplog
    assert [x.message for x in caplog.get_records("call") if x.name == "jaxmeta"] == []
