"""Redis's own tools, and its Prometheus exporter."""

import os
import pty
import select
import subprocess
import urllib.request

from processes import PATIENCE_SECONDS, Wire, free_port, output_of


def cli(server, *words, **options):
    return output_of("redis-cli", "-p", server.port, *words, **options)


def test_redis_cli_shares_keys_with_http(rondel):
    assert cli(rondel, "set", "greeting", "hello") == "OK\n"
    assert cli(rondel, "-3", "get", "greeting") == "hello\n"
    assert cli(rondel, "-n", 1, "exists", "greeting") == "0\n"
    assert urllib.request.urlopen(f"{rondel.http}/v1/kv/greeting").read() == b"hello"


def test_redis_cli_on_a_terminal(rondel):
    """There it first builds its help from COMMAND DOCS, and aborts on a reply of the wrong form."""
    terminal, other_end = pty.openpty()
    settings = {**os.environ, "TERM": "dumb", "REDISCLI_HISTFILE": os.devnull}
    command = ["redis-cli", "-p", str(rondel.port)]
    with subprocess.Popen(command, stdin=other_end, stdout=other_end, env=settings) as child:
        os.write(terminal, b"incrby n 42\nhelp getex\nquit\n")
        assert child.wait(PATIENCE_SECONDS) == 0
    screen = b""
    while select.select([terminal], [], [], 0)[0]:
        screen += os.read(terminal, 4096)
    assert b"(integer) 42" in screen and b"GETEX" in screen


def test_redis_cli_pipe_scan_and_bigkeys(rondel):
    keys = [f"key:{number}" for number in range(100_000)]
    commands = "".join(f"*3\r\n$3\r\nSET\r\n${len(key)}\r\n{key}\r\n$1\r\nv\r\n" for key in keys)
    assert "errors: 0, replies: 100000" in cli(rondel, "--pipe", input=commands.encode())
    assert sorted(cli(rondel, "--scan").split()) == sorted(keys)
    assert len(cli(rondel, "--scan", "--pattern", "key:*99").split()) == 1000
    assert "100000 strings with 100000 bytes" in cli(rondel, "--bigkeys")


def test_redis_cli_with_a_password(serve, tmp_path):
    (tmp_path / "secret").write_text("open-sesame\n")
    server = serve("--password-file", tmp_path / "secret", "--log-level", "trace")
    assert "NOAUTH" in cli(server, "ping")
    for protocol in ("-2", "-3"):
        assert cli(server, protocol, "ping", env={**os.environ, "REDISCLI_AUTH": "open-sesame"}) == "PONG\n"
    assert "open-sesame" not in (server.folder / "log").read_text()


def test_redis_benchmark(rondel):
    for pipeline in (1, 16):
        options = ["-n", 3200, "-P", pipeline, "-t", "ping,set,get,incr,mset", "--csv"]
        report = output_of("redis-benchmark", "-p", rondel.port, *options)
        assert len(report.splitlines()) == 7, report
    assert int(Wire(rondel.port).call("GET", "counter:__rand_int__")) >= 6400


def test_redis_exporter_scrapes_the_port(rondel, launch):
    Wire(rondel.port).pipeline([["SET", "a", 1, "EX", 900], ["MGET", "a", "b"], ["SELECT", 2], ["INCR", "n"]])
    port = free_port()
    flags = ["-redis.addr", rondel.url, "-web.listen-address", f"127.0.0.1:{port}"]
    launch(["prometheus-redis-exporter", *flags], port)
    lines = urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read().decode().splitlines()
    metrics = {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines if line[0] != "#")}
    expected = {
        "redis_up": 1,
        'redis_exporter_last_scrape_error{err=""}': 0,
        'redis_db_keys{db="db0"}': 1,
        'redis_db_keys_expiring{db="db0"}': 1,
        'redis_db_keys{db="db2"}': 1,
        "redis_keyspace_hits_total": 1,
        "redis_keyspace_misses_total": 1,
        "redis_evicted_keys_total": 0,
        "redis_memory_max_bytes": 192 << 20,
        "redis_config_maxmemory": 192 << 20,
    }
    assert {name: metrics.get(name) for name in expected} == expected
    for name in ("memory_used_bytes", "connected_clients", "commands_processed_total", "net_input_bytes_total"):
        assert metrics[f"redis_{name}"] > 0
