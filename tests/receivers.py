"""A webhook and a mail server on loopback, which can be down and come back."""

import email
import email.policy
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from aiosmtpd.controller import Controller

from tests.rig import unused_port

TOKEN = "s3cr3tT0ken"


class Webhook:
    """It answers with ``status(message)``, and keeps what it has accepted."""

    def __init__(self, status=lambda message: 200):
        self.messages, self.status, self.port = [], status, unused_port()
        self.url = f"http://127.0.0.1:{self.port}/hooks/{TOKEN}"

    def __enter__(self):
        webhook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                if (status := webhook.status(message)) == 200:
                    webhook.messages.append(message)
                self.send_response(status)
                self.send_header("Location", "/login")
                self.end_headers()

            def do_GET(self):
                self.send_response(200)
                self.end_headers()

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self._server.shutdown()
        self._server.server_close()

    @property
    def events(self):
        return [message["event"] for message in self.messages]


class Mailbox:
    def __init__(self):
        self.messages, self.port = [], unused_port()
        self.url = f"mailto://127.0.0.1:{self.port}?from=agent@example.org&to=duty@example.org"

    def __enter__(self):
        self._server = Controller(self, hostname="127.0.0.1", port=self.port, ready_timeout=60)
        self._server.start()
        return self

    def __exit__(self, *exception):
        self._server.stop()

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"
