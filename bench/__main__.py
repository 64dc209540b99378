"""Run the benchmarks and print their tables. Each target is a ratio measured within this run."""

import argparse
import importlib.util

from . import applications, derivatives, estimation, fast_paths, flops, large, memory, speed
from .harness import Device, add_backend_option, describe

SECTIONS = {
    section.__name__: section
    for section in (
        speed.peers,
        speed.jit,
        speed.methods,
        speed.growth,
        estimation.models,
        estimation.against_qz,
        estimation.compiling,
        estimation.draws,
        estimation.processes,
        derivatives.gradient,
        fast_paths.fast_paths,
        memory.memory,
        flops.mixed,
        flops.orders,
        large.banded,
        large.mesh,
        applications.modes,
        applications.few_modes,
        applications.frequencies,
        applications.queues,
        applications.leads,
        applications.long_layers,
        applications.entrywise,
    )
}
DEFAULT = (
    "peers",
    "models",
    "compiling",
    "draws",
    "processes",
    "gradient",
    "banded",
    "modes",
    "frequencies",
    "queues",
    "leads",
    "long_layers",
    "entrywise",
)
NEED_JAX = ("jit", "models", "compiling", "gradient", "mesh")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}, or all")
    parser.add_argument("--n", type=int, default=1000, help="the order from which all sizes follow (default: 1000)")
    add_backend_option(parser)
    args = parser.parse_args()
    if unknown := set(args.sections) - {"all", *SECTIONS}:
        parser.error(f"no such section: {', '.join(sorted(unknown))}")

    device = Device(args.backend)
    print(describe(device))
    for name in SECTIONS if "all" in args.sections else args.sections or DEFAULT:
        print(f"\n## {name}: {SECTIONS[name].__doc__}", flush=True)
        if name in NEED_JAX and not importlib.util.find_spec("jax"):
            print("\nJAX is absent")
        else:
            SECTIONS[name](device, args.n)


if __name__ == "__main__":
    main()
