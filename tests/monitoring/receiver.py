"""A web server on loopback that stands for Healthchecks and for a notification service."""

import json
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.waiting import wait_until

SECRET = "s3cr3t-t0ken"
QUICK = {"min_interval": "1s", "max_interval": "2s"}
HANG = None


@dataclass
class Post:
    path: str
    body: str
    authorization: str | None
    answer: int | None


class Receiver:
    def __init__(self):
        self.posts = []
        self.answers = {}  # By the path's first part: a status code, or HANG. Otherwise 200.
        self.refuses = lambda body: False  # It answers 400 to a body for which this is true.
        self.reply = b"OK"
        self._stopping = threading.Event()
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"])).decode()
                answer = receiver.answers.get(self.path.split("/")[1], 200)
                if receiver.refuses(body):
                    answer = 400
                receiver.posts.append(Post(self.path, body, self.headers["Authorization"], answer))
                if answer is HANG:
                    receiver._stopping.wait()
                    return
                self.send_response(answer)
                self.send_header("Location", "/login")  # Only a redirect heeds it.
                self.send_header("Content-Length", str(len(receiver.reply)))
                self.end_headers()
                self.wfile.write(receiver.reply)

            def do_GET(self):
                self.send_response(200)
                self.send_header("Content-Type", "text/html")
                self.send_header("Content-Length", "0")
                self.end_headers()

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.ping_url = f"http://{self.address}/ping/{SECRET}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def notify_url(self, name="chat"):
        return f"json://{self.address}/{name}/{SECRET}"

    def posts_to(self, name):
        return [post for post in self.posts if post.path.startswith(f"/{name}/")]

    def pings(self):
        return [post.path.removeprefix(f"/ping/{SECRET}") or "success" for post in self.posts_to("ping")]

    def messages(self, name="chat"):
        return [json.loads(post.body) for post in self.posts_to(name) if post.answer == 200]

    def headlines(self, name="chat"):
        return [message["title"].split(": ", 1)[1] for message in self.messages(name)]

    def wait_for(self, headline, name="chat"):
        wait_until(lambda: headline in self.headlines(name), f"the message {headline!r}")

    def stop(self):
        self._stopping.set()
        self._server.shutdown()
        self._server.server_close()
