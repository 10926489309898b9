"""Messages, the msgpack codec, ZeroMQ sockets and keys."""
