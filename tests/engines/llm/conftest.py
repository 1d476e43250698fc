from functools import cache

import pytest

from tests.support.provider_server import ProviderServer
from tests.support.provider_table import CLIENTS, use_fake_credentials


@pytest.fixture(scope="module")
def _providers():
    with pytest.MonkeyPatch.context() as patch, ProviderServer() as server:
        use_fake_credentials(patch)
        patch.setenv("AWS_ENDPOINT_URL", server.address)
        server.llm = cache(lambda name: CLIENTS[name].load(server))
        yield server


@pytest.fixture
def server(_providers):
    """A server for every provider. `server.llm(name)` is the real client of that name in CLIENTS, pointed at it."""
    _providers.sent = []
    _providers.script = lambda sent: sent.reply({"name": "Ansa"} if sent.constrained else '{"name": "Ansa"}')
    return _providers
