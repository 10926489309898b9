import asyncio
import os
import socket

import pytest

from ambuswarm.study.bench import data_use


@pytest.mark.skipif(not data_use.can_count_data(), reason="needs ss on the PATH")
async def test_both_directions_and_the_headers_are_counted():
    def counted():
        used = data_use._connection_bytes()
        return used[os.getpid(), "{}:{} {}:{}".format(*near.getsockname(), *near.getpeername())]

    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
        server.accept()[0] as far,
    ):
        before = await asyncio.to_thread(counted)
        for _ in range(100):
            near.send(bytes(300))
            far.recv(999)
            far.send(bytes(100))
            near.recv(999)
        headers = (counted() - before - 100 * 400) / 52
    assert headers == int(headers)
    assert 200 <= headers <= 400  # acknowledgements may ride on data, or go alone
