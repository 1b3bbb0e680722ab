"""A real SMTP server on loopback, which can go down and come back."""

import email
import email.policy
import socket

from aiosmtpd.controller import Controller


class PostOffice:
    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.received, self.refuses, self._server = [], set(), None
        self.keys = {"smtp": f"smtp://127.0.0.1:{self.port}", "url": "http://testserver"}
        self.keys["mail_from"] = "trials@unit.example"

    def __enter__(self):
        self._server = Controller(self, "127.0.0.1", self.port, server_hostname="localhost")
        self._server.start()
        return self

    def __exit__(self, *exception):
        self._server.stop()

    async def handle_DATA(self, server, session, envelope):
        if self.refuses & set(envelope.rcpt_tos):
            return "451 Try again later"
        self.received.append((envelope.rcpt_tos, envelope.content))
        return "250 OK"

    def take(self):
        """The messages since the last time, each with its recipient."""
        taken, self.received = self.received, []
        return [(to, email.message_from_bytes(x, policy=email.policy.default)) for [to], x in taken]
