"""A Redis Cluster and a Sentinel deployment, made of real servers."""

from contextlib import ExitStack

from tests.support.servers import RedisServer, wait_until

SLOTS = 16_384


def ask(server, *command):
    """The raw reply, without the parsing that differs between versions of redis-py."""
    with server.client(protocol=2, decode_responses=True) as client:
        client.response_callbacks.clear()
        return client.execute_command(*command)


class Cluster(ExitStack):
    def __init__(self, size=3):
        super().__init__()
        self.nodes = [self.enter_context(RedisServer("cluster-enabled yes")) for _ in range(size)]
        self.url = self.nodes[0].url
        for number, node in enumerate(self.nodes):
            ask(node, "CLUSTER", "ADDSLOTS", *range(SLOTS * number // size, SLOTS * (number + 1) // size))
            ask(node, "CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for node in self.nodes[1:]:
            for other in self.nodes:
                ask(node, "CLUSTER", "MEET", "127.0.0.1", other.port)
        wait_until(lambda: all("cluster_state:ok" in ask(node, "CLUSTER", "INFO") for node in self.nodes))

    def move_slot(self, key, between_keys):
        """Migrate the key's slot to another node one key at a time, as `redis-cli --cluster reshard` does."""
        slot = ask(self.nodes[0], "CLUSTER", "KEYSLOT", key)
        source = next(node for node in self.nodes if ask(node, "CLUSTER", "COUNTKEYSINSLOT", slot))
        target = self.nodes[self.nodes.index(source) - 1]
        source_id, target_id = ask(source, "CLUSTER", "MYID"), ask(target, "CLUSTER", "MYID")
        ask(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
        ask(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
        while keys := ask(source, "CLUSTER", "GETKEYSINSLOT", slot, 1):
            between_keys()
            ask(source, "MIGRATE", "127.0.0.1", target.port, keys[0], 0, 5000)
        between_keys()
        for node in dict.fromkeys([target, source, *self.nodes]):
            ask(node, "CLUSTER", "SETSLOT", slot, "NODE", target_id)


class Sentinel(ExitStack):
    def __init__(self, replica=False):
        super().__init__()
        self.primary = self.enter_context(RedisServer("repl-diskless-sync-delay 0"))
        if replica:
            self.replica = self.enter_context(RedisServer(f"replicaof 127.0.0.1 {self.primary.port}"))
            wait_until(lambda: "state=online" in ask(self.primary, "INFO", "replication"))
        settings = [f"monitor main 127.0.0.1 {self.primary.port} 1", "failover-timeout main 2000"]
        settings += ["down-after-milliseconds main 500"] if replica else []
        self.watcher = self.enter_context(RedisServer(*(f"sentinel {line}" for line in settings), sentinel=True))
        self.url = f"redis+sentinel://127.0.0.1:{self.watcher.port}/main"
        if replica:
            wait_until(lambda: any("ok" in known for known in ask(self.watcher, "SENTINEL", "REPLICAS", "main")))
