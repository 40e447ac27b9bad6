# twemproxy in front of three Rondel servers. See docs/scaling.md.
rondel:
  listen: 127.0.0.1:22121
  redis: true
  distribution: ketama
  hash: murmur
  # Keys that share the text between the braces go to the same server.
  hash_tag: "{}"
  # A server that is down keeps its keys, which fail until it is back. If they moved elsewhere
  # meanwhile, it would return from its data directory with stale values.
  auto_eject_hosts: false
  # Milliseconds before a request to a silent server fails.
  timeout: 2000
  preconnect: true
  # With more than one, a client's pipelined commands could overtake each other.
  server_connections: 1
  # redis_auth: the contents of --password-file
  # address:port:weight name. Keys follow the name, so a server can change its address.
  servers:
    - 192.0.2.1:6379:1 rondel-0
    - 192.0.2.2:6379:1 rondel-1
    - 192.0.2.3:6379:1 rondel-2
