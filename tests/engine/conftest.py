import pytest

from skaggregate._engine.jit import Entry


@pytest.fixture
def forget_compiled_code():
    """Makes every entry behave as if it had never switched, until the given patch is undone."""
    return lambda patch: patch.setattr(Entry, "compiled", property(lambda _: None, lambda *_: None))
