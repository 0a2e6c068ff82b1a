"""aiosmtpd on loopback. Prints its port, then a line of JSON for each mail, as Python's parser reads it.

    smtp.py                                  plain, with no login
    smtp.py starttls|smtps CERTIFICATE KEY   user `ann`, password `open/sesame`

It defers mail to busy@ and refuses mail to nobody@, and ends when its input closes.
"""

import asyncio
import email
import email.policy
import json
import logging
import ssl
import sys
import warnings

from aiosmtpd.smtp import SMTP, AuthResult


class Handler:
    async def handle_RCPT(self, server, session, envelope, address, options):
        refusals = {
            "busy": "451 4.3.0 Try again later",
            "nobody": "550 5.1.1 No such user",
            "small": "552 5.3.4 Too large",
        }
        if refusal := refusals.get(address.split("@")[0]):
            return refusal
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        mail = email.message_from_bytes(envelope.content, policy=email.policy.default)
        seen = {
            "to": envelope.rcpt_tos,
            "headers": {name.lower(): str(value).strip() for name, value in mail.items()},
            "text": mail.get_body(["plain"]).get_content(),
            "html": mail.get_body(["html"]).get_content(),
        }
        # A long line fills the pipe, which the test reads only once it has the reply.
        server.loop.run_in_executor(None, lambda: print(json.dumps(seen), flush=True))
        return "250 OK"


def authenticate(server, session, envelope, mechanism, given):
    if (given.login, given.password) == (b"ann", b"open/sesame"):
        return AuthResult(success=True)
    return AuthResult(success=False, handled=False, message=f"535 5.7.8 Wrong password {given.password.decode()}")


async def main(mode="plain", *certificate):
    options, context = {}, None
    if mode != "plain":
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(*certificate)
        options = {"authenticator": authenticate, "auth_required": True, "auth_require_tls": mode == "starttls"}
    if mode == "starttls":
        options.update(tls_context=context, require_starttls=True)
    loop = asyncio.get_running_loop()
    server = await loop.create_server(
        lambda: SMTP(Handler(), hostname="localhost", **options),
        "127.0.0.1",
        0,
        ssl=context if mode == "smtps" else None,
    )
    print(server.sockets[0].getsockname()[1], flush=True)
    await loop.run_in_executor(None, sys.stdin.read)


logging.disable()
warnings.simplefilter("ignore")
asyncio.run(main(*sys.argv[1:]))
