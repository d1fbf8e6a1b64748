"""Where a command computes: its precision, its devices and the other processes of a cluster."""

import ipaddress
import os
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxda.errors import InputError

if TYPE_CHECKING:
    from jax.sharding import Mesh

Float32Option = Annotated[bool, typer.Option("--float32", help="Compute in single precision.")]
DeviceOption = Annotated[
    str | None, typer.Option(help="cpu or gpu. The default is a GPU, if JAX has one.")
]
DistributedOption = Annotated[
    bool,
    typer.Option(
        "--distributed",
        help="Share the ensemble among all the devices, and all the tasks of srun or mpirun.",
    ),
]
CoordinatorOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where process 0 listens, to distribute by hand."),
]
ProcessesOption = Annotated[int | None, typer.Option(help="With --coordinator: how many.")]
ProcessIdOption = Annotated[int | None, typer.Option(help="With --coordinator: which, from 0.")]

# Open MPI comes first: mpirun in a SLURM job also passes on the variables of its own daemons' step.
_LAUNCHERS = {"ompi": "OMPI_COMM_WORLD_SIZE", "slurm": "SLURM_STEP_NODELIST"}


def set_up(
    device: str | None,
    float32: bool,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> "Mesh | None":
    """Configure JAX before its first array is made. Returns the devices to share the work among."""
    device = device and device.lower().replace("cuda", "gpu")
    if device not in (None, "cpu", "gpu"):
        raise InputError(f"--device must be cpu or gpu, not {device!r}.")
    cluster = _cluster(distributed, coordinator, processes, process_id)
    import jax

    jax.config.update("jax_enable_x64", not float32)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if cluster and not jax.distributed.is_initialized():
        jax.config.update("jax_enable_preemption_service", False)  # it would take over SIGTERM
        jax.distributed.initialize(**cluster)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            f"--device gpu: JAX finds no GPU here, only a {jax.default_backend().upper()}. For an "
            'NVIDIA one, run pip install "jax[cuda12]", and check nvidia-smi.'
        )
    if jax.device_count() == 1 or not (distributed or jax.process_count() > 1):
        return None
    return jax.sharding.Mesh(jax.devices(), ("members",))


def _cluster(
    distributed: bool, coordinator: str | None, processes: int | None, process_id: int | None
) -> dict[str, Any]:
    """The arguments of `jax.distributed.initialize`. They never have it probe for a cloud."""
    if (coordinator, processes, process_id) == (None, None, None):
        found = [name for name, variable in _LAUNCHERS.items() if variable in os.environ]
        return {"cluster_detection_method": found[0]} if distributed and found else {}
    if coordinator is None or processes is None or process_id is None:
        raise InputError("Give --coordinator, --processes and --process-id together.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}.")
    if not 0 <= process_id < processes:
        raise InputError(
            f"--process-id must be at least 0 and less than --processes, {processes}, "
            f"not {process_id}."
        )
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if _names_one_interface(host) else None,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
    }


def _names_one_interface(host: str) -> bool:
    """A machine's own name may resolve to an address that the others cannot reach."""
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host == "localhost"
    return True
