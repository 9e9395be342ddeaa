"""The gateway's CPU for a whole sign-in, and for a refresh that goes to the provider."""

import secrets
from collections.abc import Iterator
from contextlib import closing

from ..rig.bench import Bench
from ..rig.figures import Figure
from ..rig.gateway import Gateway, route
from ..rig.nginx import Backend


def measure(bench: Bench) -> Iterator[Figure]:
    gateway = Gateway(bench, route("/api", Backend(bench).url))
    count = bench.size(200, quick=10)
    sessions = gateway.sign_in_many(count)
    connection = bench.enter_context(closing(gateway.connect()))

    # One at a time, so that no commit or wake-up is shared.
    def sign_in() -> None:
        for _ in range(count):
            gateway.sign_in(connection, secrets.token_hex(6))

    def refresh() -> None:
        sessions[:] = [gateway.refresh(connection, tokens) for tokens in sessions]

    rounds = bench.rounds(
        {"sign-in": lambda: gateway.cpu_during(sign_in), "refresh": lambda: gateway.cpu_during(refresh)}
    )

    cpu = rounds.of(lambda seconds: 1000 * seconds / count)
    yield Figure("CPU for a sign-in", cpu.median("sign-in"), "ms", at_most=2)
    yield Figure("CPU for a refresh", cpu.median("refresh"), "ms", at_most=1)
