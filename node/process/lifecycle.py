"""A node process from start to end: open its sockets, join the coordinator, and run."""

import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from node.process.addresses import Endpoint, source_host
from node.process.printer import Printer, RowFormat
from node.process.session import Session, warn
from node.process.udp import Udp
from node.process.uplink import Uplink
from protocol.addresses import DEFAULT_PORT, Address, bind_address, check_exposure, parse_address
from protocol.control import Assign, Failed
from protocol.errors import RunError
from protocol.keys import Keys

if TYPE_CHECKING:
    from node.process.continuous.driver import ContinuousDriver
    from node.process.finite.driver import FiniteDriver

RETRY_S = 0.5


def run_node(
    id_: str,
    coordinator: str,
    keys: Keys | None,
    *,
    timeout_s: float,
    bind: str | None = None,
    advertise: str | None = None,
    insecure: bool = False,
    trusted: Sequence[str] = (),
    prints: bool = False,
) -> None:
    """Without `bind`, the node listens on the one address by which it reaches the coordinator."""
    check = partial(check_exposure, keyed=keys is not None, insecure=insecure)
    local = bind_address(bind, 0) if bind else None
    if local:
        check(local)
    named = parse_address(coordinator, DEFAULT_PORT)
    remote, source = _resolve(named, check, timeout_s)
    with (
        contextlib.closing(Endpoint(id_, source, local, advertise)) as endpoint,
        contextlib.closing(Uplink(remote, named.host, keys)) as uplink,
    ):
        session = Session(uplink, endpoint, timeout_s)
        try:
            # Where standard output was closed from the start, its number is now a socket's.
            printed_id = id_ if prints and sys.stdout else None
            _join_and_run(session, endpoint.udp, list(trusted), printed_id)
        except Exception as error:
            if session.joined:
                kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
                uplink.send(Failed(f"{kind}{error}"))
            raise


def _join_and_run(session: Session, udp: Udp, trusted: list[str], printed_id: str | None) -> None:
    while True:  # once more for each coordinator that is replaced before it starts the run
        assign = session.join()
        driver = _driver(assign, udp, session, trusted)
        if session.await_start(driver.backlog, driver.tally):
            break
    if not session.start:  # it was stopped first
        session.leave()
    elif printed_id is None:
        driver.run(session.start, None)
    elif not assign.terms:
        warn("nothing is printed: the coordinator is too old to tell the coordinates' origin")
        driver.run(session.start, None)
    else:
        calibrate = driver.settings.calibrate
        rows = RowFormat(printed_id, driver.node, assign.terms, driver.stamped, calibrate)
        with contextlib.closing(Printer(rows)) as printer:
            driver.run(session.start, printer)


def _driver(
    assign: Assign, udp: Udp, session: Session, trusted: list[str]
) -> "FiniteDriver | ContinuousDriver":
    """Each kind of run loads only its own code."""
    if assign.terms and assign.terms.continuous:
        from node.process.continuous.driver import ContinuousDriver

        return ContinuousDriver(assign, udp, session)
    from node.process.finite.driver import FiniteDriver

    return FiniteDriver(assign, udp, session, trusted)


def _resolve(
    coordinator: Address, check: Callable[[Address], None], timeout_s: float
) -> tuple[Address, str]:
    """Its numeric address, and the `source_host` for it. Its network may not be up yet."""
    give_up_s = time.monotonic() + timeout_s
    while True:
        try:
            remote = coordinator.resolved()
            check(remote)
            return remote, source_host(remote)
        except OSError as error:
            if time.monotonic() + RETRY_S > give_up_s:
                raise RunError(f"cannot reach {coordinator}: {error.strerror}") from None
            time.sleep(RETRY_S)
