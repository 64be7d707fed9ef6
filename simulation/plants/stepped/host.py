"""The process that hosts a plant, so that nothing a plant does can take a command down.

It loads the kernel once, and then forks a server, which alone opens the plant. If that server
crashes or hangs, the host says in which flight, and forks another within milliseconds.
"""

import importlib
import mmap
import os
import pickle
import select
import signal
import sys
import tempfile
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from psp_control.psp.errors import PspError
from psp_control.psp.formula.bytecode import LANES
from psp_control.simulation.plants.kernel.driver import compiled_driver
from psp_control.simulation.plants.kernel.entry import tasks_address
from psp_control.simulation.plants.kernel.layout import PLANT_CRASHED, PLANT_HUNG
from psp_control.simulation.plants.stepped.episodes import Episodes, summary_of
from psp_control.simulation.plants.stepped.protocol import (
    CALLS,
    CLOSING,
    FLIGHT,
    FLIGHT_UNKNOWN,
    PATIENCE,
    Died,
    Flown,
    Fly,
    Opened,
    Refused,
)
from psp_control.simulation.problem.plant import Source

_OPENING = 30_000  # milliseconds for a plant to load
_TICK = 100  # milliseconds; they are counted and not timed, so a suspended laptop is no hang


class _Server:
    def __init__(self, source: Source, folder: str, vitals: np.ndarray) -> None:
        self.source, self.folder, self.vitals = source, folder, vitals
        self._opened: Opened | None = None
        self._models: dict[bytes, tuple[Any, ...]] = {}

    def answer(self, request: Any) -> Any:
        self.vitals[[FLIGHT, PATIENCE]] = FLIGHT_UNKNOWN, _OPENING
        try:
            self._opened = opened = self._opened or self._open()
            return self._fly(opened, request) if isinstance(request, Fly) else opened.described()
        except PspError as error:
            return Refused(str(error))
        except BaseException as error:  # the user's code may even call sys.exit()
            return Refused(f"it raised {summary_of(error)}.")
        finally:
            self.vitals[PATIENCE] = 0

    def _open(self) -> Opened:
        if self.source.kind != "fmu":
            return Episodes(self.source)
        from psp_control.simulation.plants.stepped.fmu import Fmu

        return Fmu(self.source, self.folder)

    def _fly(self, opened: Opened, request: Fly) -> Flown:
        if request.model not in self._models:
            model, wiring = pickle.loads(request.model)
            stepper = opened.stepper(wiring, model.rows, self.vitals)
            address = tasks_address(model, wide=wiring.plant.lanes > 1)
            self._models[request.model] = address, stepper, wiring, model.settings
        address, stepper, wiring, names = self._models[request.model]
        self.vitals[PATIENCE] = 1000 * wiring.timeout
        plan, memory = np.append(address, request.plan[1:]), np.empty(request.rows * LANES + 8)
        workspace = memory[8 - memory.ctypes.data % 64 // 8 :]  # as the driver aligns it
        results, trace = np.empty(request.results), np.empty(request.trace)
        remembered = np.zeros((results.shape[1] * bool(request.memory), request.memory))
        step, length = (request.settings[names.index(name)] for name in ("step", "length"))
        flights, lanes, errors = request.flights, wiring.plant.lanes, dict[float, str]()
        clock = request.clock._replace(plant_address=stepper.address, plant_context=stepper.context)
        for first in flights[::lanes]:
            batch = range(first, min(first + lanes, flights.stop))
            lost = {flight: request.lost[flight] for flight in request.lost if flight in batch}
            stepper.prepare(workspace, step, length > 1, lost)
            own = np.array(clock._replace(first_result=first, last_result=batch.stop))
            given = request.code, request.constants, request.parameters, np.empty((0, 0))
            found = remembered, results, trace, request.changes, request.chosen
            compiled_driver()(plan, memory, request.settings, own, *given, *found)
            errors = stepper.errors() | errors
        places = {flight: divmod(flight, clock.flights) for flight in flights}
        traces = {flight: trace[at] for flight, at in places.items() if at[1] < trace.shape[1]}
        return Flown(results[:, flights.start : flights.stop], traces, errors)


def _serve(connection: Connection, server: _Server) -> None:
    with suppress(EOFError, OSError):  # the command has ended
        while True:
            connection.send(server.answer(connection.recv()))
    server.vitals[CLOSING] = 1


def _watched(server: int, its_end: int, vitals: np.ndarray) -> Died:
    """Wait until the server dies, or kill it once a call has taken too long."""
    calls, waited = vitals[CALLS], 0
    while not select.select([its_end], [], [], _TICK / 1000)[0]:
        waited = waited + _TICK if vitals[PATIENCE] and vitals[CALLS] == calls else 0
        calls = vitals[CALLS]
        if waited > vitals[PATIENCE]:
            os.kill(server, signal.SIGKILL)
            os.waitpid(server, 0)
            return Died(PLANT_HUNG, int(vitals[FLIGHT]), f"for {vitals[PATIENCE] / 1000:g} s")
    code = os.waitstatus_to_exitcode(os.waitpid(server, 0)[1])
    how = f"with exit status {code}" if code >= 0 else f"by {signal.Signals(-code).name}"
    return Died(PLANT_CRASHED, int(vitals[FLIGHT]), how)


def main() -> None:
    connection = Connection(int(sys.argv[1]))
    source, paths = connection.recv()
    sys.path += [path for path in paths if path not in sys.path]
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the folder is removed
    compiled_driver()
    with suppress(ImportError):  # here, so that a new server need not load them again
        importlib.import_module("fmpy.simulation" if source.kind == "fmu" else "gymnasium")
    if source.kind == "fmu":
        importlib.import_module("psp_control.simulation.plants.stepped.fmu_steps").stepper()
    vitals = np.frombuffer(mmap.mmap(-1, 32), dtype=np.int64)
    with tempfile.TemporaryDirectory(prefix="psp-") as folder, suppress(OSError):
        while not vitals[CLOSING]:
            its_end, held = os.pipe()
            if not (server := os.fork()):
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                try:
                    _serve(connection, _Server(source, folder, vitals))
                finally:
                    os._exit(0)
            os.close(held)
            fate = _watched(server, its_end, vitals)
            os.close(its_end)
            if vitals[PATIENCE]:  # it owed an answer
                vitals[PATIENCE] = 0
                connection.send(fate)


if __name__ == "__main__":
    main()
