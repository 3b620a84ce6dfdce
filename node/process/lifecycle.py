"""A node process from start to end: open its sockets, join the coordinator, and play its part."""

import contextlib
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from node.process.contact import Contact, facing_host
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
    from node.process.driver import Driver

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
    guard = partial(check_exposure, keyed=keys is not None, insecure=insecure)
    local = bind_address(bind, 0) if bind else None
    if local:
        guard(local)
    named = parse_address(coordinator, DEFAULT_PORT)
    remote, facing = _find(named, guard, timeout_s)
    with (
        contextlib.closing(Contact(id_, facing, local, advertise)) as contact,
        contextlib.closing(Uplink(remote, named.host, keys)) as uplink,
    ):
        session = Session(uplink, contact, timeout_s)
        try:
            # Where standard output was closed from the start, its number is now a socket's.
            printed_id = id_ if prints and sys.stdout else None
            _take_part(session, contact.udp, list(trusted), printed_id)
        except Exception as error:
            if session.joined:
                kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
                uplink.send(Failed(f"{kind}{error}"))
            raise


def _take_part(session: Session, udp: Udp, trusted: list[str], printed_id: str | None) -> None:
    while True:  # once more for each coordinator that is replaced before it starts the run
        assign = session.join()
        driver = _driver(assign, udp, session, trusted)
        if session.await_start(driver.backlog, driver.tally):
            break
    if not session.start:
        session.leave()
    elif printed_id is not None and assign.terms:
        calibrate = driver.settings.calibrate
        rows = RowFormat(printed_id, driver.node, assign.terms, driver.stamped, calibrate)
        with contextlib.closing(Printer(rows)) as printer:
            driver.run(session.start, printer)
    else:
        if printed_id is not None:
            warn("nothing is printed: the coordinator is too old to tell the coordinates' origin")
        driver.run(session.start, None)


def _driver(
    assign: Assign, udp: Udp, session: Session, trusted: list[str]
) -> "Driver | ContinuousDriver":
    """Each kind of run loads only its own code."""
    if assign.terms and assign.terms.continuous:
        from node.process.continuous.driver import ContinuousDriver

        return ContinuousDriver(assign, udp, session)
    from node.process.driver import Driver

    return Driver(assign, udp, session, trusted)


def _find(
    coordinator: Address, guard: Callable[[Address], None], timeout_s: float
) -> tuple[Address, str]:
    """Its numeric address, and ours that faces it. Its name or its network may not be up yet."""
    give_up_s = time.monotonic() + timeout_s
    while True:
        try:
            remote = coordinator.resolved()
            guard(remote)
            return remote, facing_host(remote)
        except OSError as error:
            if time.monotonic() + RETRY_S > give_up_s:
                raise RunError(f"cannot reach {coordinator}: {error.strerror}") from None
            time.sleep(RETRY_S)
