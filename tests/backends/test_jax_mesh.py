"""One problem over many devices. The assertions are in `mesh_programs`."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ..libraries import xla_flags


def run_together(devices, *commands):
    pytest.importorskip("jax")
    # The processes talk over loopback, never through a proxy.
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment |= {"XLA_FLAGS": xla_flags(devices), "JAX_PLATFORMS": "cpu"}
    options = {"cwd": Path(__file__).parents[2], "env": environment, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.mesh_programs", *words], **options) for words in commands
    ]
    try:
        for process in processes:
            report = process.communicate(timeout=240)[1]
            assert process.returncode == 0, report
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.parametrize(
    "name", ["eager", "callback", "traced", "gradient", "no_whole_matrix", "sharded_stack", "second_device"]
)
def test_on_several_devices(name):
    run_together(16, [name])


def test_across_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together(2, *(["member_of_two_processes", port, rank] for rank in "01"))
