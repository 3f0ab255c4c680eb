"""The GPUs to compile for, and a rough model of their speed."""

from dataclasses import dataclass
from typing import Any

import jax
from jax.experimental import topologies

from .kernels import Totals

# These are assumptions, in seconds: a small kernel in a stream, and a value that the host must fetch before it goes on.
KERNEL = 4e-6
WAIT = 10e-6


@dataclass(frozen=True)
class Card:
    """The figures of a data sheet. `flops` is the rate in float32, without tensor cores."""

    name: str
    capability: tuple[int, int]
    cores: int
    fpus_per_core: int
    gigahertz: float
    memory: int
    bandwidth: int
    cache: int
    threads_per_core: int
    shared_per_core: int

    @property
    def flops(self) -> float:
        return 2e9 * self.cores * self.fpus_per_core * self.gigahertz

    def seconds(self, totals: Totals) -> float:
        """Return an estimate in which nothing overlaps, and every byte comes from the card's main memory."""
        return totals.kernels * KERNEL + totals.waits * WAIT + totals.bytes / self.bandwidth + totals.flops / self.flops

    def sharding(self) -> jax.sharding.Sharding:
        """Return a place on this card, for which programs can be compiled but not run."""
        major, minor = self.capability
        device = {
            "cuda_compute_capability": {"major": major, "minor": minor},
            "core_count": self.cores, "fpus_per_core": self.fpus_per_core, "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.memory, "memory_bandwidth": self.bandwidth, "l2_cache_size": self.cache,
            "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": self.threads_per_core,
            "shared_memory_per_block": 48 * 1024, "shared_memory_per_block_optin": self.shared_per_core,
            "shared_memory_per_core": self.shared_per_core,
            "registers_per_block_limit": 2**16, "registers_per_core_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1,
        }  # fmt: skip
        target = {
            "gpu_device_info": device,
            "platform_name": '"CUDA"',
            "device_description_str": f'"{self.name}"',
            "dnn_version_info": {"major": 9, "minor": 8},
            "runtime_version": {"major": 12, "minor": 9},
        }
        topology = topologies.get_topology_desc(platform="cuda", target_config=_as_text(target), topology="1x1x1")
        return jax.sharding.NamedSharding(jax.sharding.Mesh(topology.devices, ("card",)), jax.sharding.PartitionSpec())


def _as_text(message: dict[str, Any]) -> str:
    return " ".join(f"{k} {{ {_as_text(v)} }}" if isinstance(v, dict) else f"{k}: {v}" for k, v in message.items())


CARDS = {
    "T4": Card("Tesla T4", (7, 5), 40, 64, 1.59, 15_800_000_000, 320 * 10**9, 4 * 2**20, 1024, 64 * 1024),
    "H100": Card("NVIDIA H100", (9, 0), 132, 128, 1.98, 85_000_000_000, 3350 * 10**9, 50 * 2**20, 2048, 227 * 1024),
}
