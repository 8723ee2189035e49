"""A simulated test machine on a TCP port of 127.0.0.1."""

import contextlib
import os
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from doe_rl.experiments.experiment import Experiment, load_experiment
from doe_rl.rig.settings import LinkSettings, RigSettings, read_rig_file, rig_text, split_rig_overrides
from doe_rl.rig.setup import Setup
from doe_rl.rig.simulator.frame import Flaws, Frame
from doe_rl.rig.simulator.instrument import Instrument
from doe_rl.rig.simulator.server import InstrumentServer
from doe_rl.rig.template import simulator_table
from doe_rl.support.errors import UserError, require_seed
from doe_rl.support.outputs import claim_file
from doe_rl.support.settings import apply_overrides, validate

_HEADER = "# doe-rl rig-sim replaces this file at each start. To edit it, make a copy.\n"


@dataclass(frozen=True, eq=False)
class SimulatedRig:
    """It can stand wherever the path of its rig file can. Public: `file`, `resource` and `truth`."""

    file: Path
    resource: str
    truth: dict[str, float]
    instrument: Instrument

    def __fspath__(self) -> str:
        return str(self.file)


@contextlib.contextmanager
def simulated_rig(
    experiment: str | Path | Experiment,
    *,
    rig: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] = "runs/rig-sim.toml",
    port: int = 0,
    seed: int = 0,
    specimen: int = 1,
    overrides: Mapping[str, Any] | None = None,
    **flaws: float | str | None,
) -> Iterator[SimulatedRig]:
    """Serve one simulated specimen for as long as the block lasts, and write the rig file `out` that leads to it.

    `rig` is a SCPI rig file to imitate; by default the machine works in the model's units. `seed` draws the material,
    and `specimen` the noise. `flaws` are the command's other options, such as lag or sensor (see its --help).
    """
    claim_file(out, "rig-sim")
    for_experiment, for_rig = split_rig_overrides(overrides)
    chosen = load_experiment(experiment, for_experiment)
    if rig is None:
        settings = validate(RigSettings, apply_overrides(simulator_table(chosen), for_rig), where="rig-sim")
    else:
        settings = read_rig_file(rig if isinstance(rig, str) else Path(rig), for_rig)
    require_seed(seed)
    if specimen < 0 or not 0 <= port < 65536:
        raise UserError(f"specimen counts from 0, and port from 0 to 65535; got {specimen} and {port}.")
    setup = Setup(settings, chosen, os.fspath(rig or "rig-sim"))
    frame = Frame(setup, validate(Flaws, flaws, where="rig-sim"), seed, specimen)
    with contextlib.closing(InstrumentServer(Instrument(frame, seed), port)) as server:
        write_rig_file(Path(out), server)
        stopping = threading.Event()

        def serve() -> None:
            while not stopping.is_set():
                server.serve(0.05)

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield SimulatedRig(Path(out), server.resource, frame.truth, server.instrument)
        finally:
            stopping.set()
            thread.join()


def write_rig_file(path: Path, server: InstrumentServer) -> None:
    """The imitated rig's file, with the simulator's addresses in place of its own."""
    settings = server.instrument.frame.setup.settings
    scpi = server.instrument.scpi.model_copy(update={"resource": server.resource, "backend": "@py"})
    link = LinkSettings(identity=scpi.identity, number=scpi.number)  # all the simulated instruments talk alike
    channels = {
        name: item.model_copy(update={"resource": server.resources[item.resource], "link": link})
        if item.resource
        else item
        for name, item in settings.channels.items()
    }
    text = _HEADER + rig_text(settings.model_copy(update={"scpi": scpi, "channels": channels}))
    claim_file(path, "rig-sim").write({path.name: text})
