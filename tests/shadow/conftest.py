from contextlib import ExitStack, closing

import pytest

from support.feeds import Shadowing, street_town


@pytest.fixture
def shadowing(tmp_path):
    """Makes a shadow of the town that is one street, or of another."""
    with ExitStack() as stack:
        yield lambda city=None, folder="store", names=None: stack.enter_context(
            closing(Shadowing(city or street_town(), tmp_path / folder, names))
        )
