"""Load for the HTTP API: each user puts a value and reads it back.

    locust -f tests/compat/locustfile.py --headless -u 1000 -r 500 -t 1m -H http://127.0.0.1:8080
"""

import os
import uuid

from locust import FastHttpUser, between, task


class CacheUser(FastHttpUser):
    wait_time = between(0.5, 1.5)

    def on_start(self):
        self.path = f"/v1/kv/locust:{uuid.uuid4().hex}"

    @task
    def put_then_get(self):
        value = os.urandom(100)
        self.client.put(self.path, data=value, name="put")
        with self.client.get(self.path, name="get", catch_response=True) as reply:
            if reply.content != value:
                reply.failure(f"status {reply.status_code}, and not the value that was put")
