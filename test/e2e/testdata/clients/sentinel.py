"""Answers each line, read or write, with the port of the server that redis-py used for it."""
import sys

from redis import Redis, RedisError
from redis.sentinel import Sentinel


def serve(port: int, name: str, password: str) -> None:
    sentinel = Sentinel([("127.0.0.1", port)], sentinel_kwargs={"username": "app", "password": password})
    master: Redis = sentinel.master_for(name, decode_responses=True)
    replica: Redis = sentinel.slave_for(name, decode_responses=True)
    for line in sys.stdin:
        try:
            if line.strip() == "write":
                master.incr("redis-py")
                print(master.config_get("port")["port"], flush=True)
            else:
                # It asks Sentinel only when it connects.
                replica.connection_pool.disconnect()
                print(replica.config_get("port")["port"], flush=True)
        except RedisError as error:
            print(repr(error), flush=True)


serve(int(sys.argv[1]), sys.argv[2], sys.argv[3])
