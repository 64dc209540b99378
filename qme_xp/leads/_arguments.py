"""Check the arguments of a lead, and bring them to one backend and precision."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qme_backends import HOST, Array, Backend, backend_of

from .._batch import (
    Call,
    Chunk,
    Usage,
    as_numbers,
    backend_for,
    convert,
    harmless_unless,
    has_imaginary_part,
    require_real,
)
from .._linalg import complex_of, to_complex
from ._layers import Layers

_CONTOUR_ROUNDING = 8  # in eps, of the energy


class Energies(NamedTuple):
    """The points z = real + i eta. Each part is a number, or has their axis and then a one for each of the blocks'."""

    real: Array
    eta: Array  # with the imaginary part of a complex energy
    known_eta: np.ndarray | None  # the same on the host and before it was rounded; None if it is traced

    @property
    def touch_the_axis(self) -> bool:
        return self.known_eta is not None and bool((self.known_eta == 0).any())

    def of(self, chunk: Chunk) -> "Energies":
        def part(values: Array) -> Array:
            return values if chunk.is_whole or values.ndim == 0 else values[chunk.slices[0], ...]

        return Energies(part(self.real), part(self.eta), None if self.known_eta is None else part(self.known_eta))


class Arguments(NamedTuple):
    be: Backend
    blocks: Call  # with the fields of `Layers`
    is_orthogonal: bool
    energies: Energies
    sweep: Call  # with the energies too. Their axis, if they have one, is in front of those of the blocks

    def layers(self, chunk: Chunk) -> Layers:
        """With the blocks' axes alone, so that all energies share what is done to them."""
        own = chunk.batch[len(self.sweep.batch) - len(self.blocks.batch) :]
        return Layers(*(to_complex(self.be, M) for M in self.blocks.matrices(chunk._replace(batch=own))))


def read_arguments(H0: Any, H1: Any, S0: Any, S1: Any, energy: Any, eta: Any) -> Arguments:
    given = {"H0": H0, "H1": H1, "S0": 1 if S0 is None else S0, "S1": 0 if S1 is None else S1}
    blocks = {name: as_numbers(name, block) for name, block in given.items()}
    energy = as_numbers("energy", energy)
    eta = float(eta) if isinstance(eta, Real) else as_numbers("eta", eta)
    require_real({"eta": eta})
    points = _shape_of_points(energy, eta)
    numbers = {"energy": energy, "eta": eta}
    be = backend_for(blocks, numbers)
    call = Call.of("a sweep of energies", blocks, be)._replace(usage=Usage(linked=2, is_rescaled=False))  # H0 and H1
    batch = (*points, *call.batch)
    dtype = complex_of(call.dtype).name
    is_eager = be.can_read(*blocks.values(), *numbers.values())
    if is_eager and has_imaginary_part(energy) and backend_of(energy) is HOST:
        energy = _with_ends_on_the_axis(np.asarray(energy))
    of_sweep = call._replace(values={**blocks, **numbers}, batch=batch, dtype=dtype, is_eager=is_eager)

    call.require_readable()
    with be.scope():
        shape = () if len(points) == 0 else (*points, *[1] * len(call.batch))
        energies = _energies(be, energy, eta, shape, np.finfo(dtype).dtype.name)
    return Arguments(be, call, S0 is None and S1 is None, energies, of_sweep)


def _with_ends_on_the_axis(energy: np.ndarray) -> np.ndarray:
    """A contour such as exp(iθ) ends on the real axis only up to the rounding of π."""
    is_rounding = np.abs(energy.imag) <= _CONTOUR_ROUNDING * np.finfo(energy.dtype).eps * np.abs(energy.real)
    return np.where(is_rounding, energy.real, energy)


def _shape_of_points(energy: Any, eta: Any) -> tuple[int, ...]:
    of_energy = tuple(getattr(energy, "shape", ()))
    of_eta = tuple(getattr(eta, "shape", ()))
    lengths = {*of_energy, *of_eta} - {1}
    if len(of_energy) > 1 or len(of_eta) > 1 or len(lengths) > 1 or 0 in lengths:
        raise ValueError(
            "energy must be a number or a 1-D array with entries, and so must eta, which broadcasts against it; "
            f"energy has shape {of_energy} and eta {of_eta}"
        )
    return np.broadcast_shapes(of_energy, of_eta)


def _energies(be: Backend, energy: Any, eta: Any, shape: tuple[int, ...], precision: str) -> Energies:
    xp = be.xp
    known_eta = _known(be, "eta", eta)
    if known_eta is not None and not np.isfinite(known_eta).all():
        raise ValueError(f"eta must be finite; got {known_eta[~np.isfinite(known_eta)][0]}")
    damping = convert(be, eta, precision)
    if has_imaginary_part(energy):
        own = backend_of(energy).xp
        known_height = _known(be, "the imaginary part of energy", own.imag(energy))
        known_eta = None if known_eta is None or known_height is None else np.asarray(known_eta + known_height)
        damping = damping + convert(be, own.imag(energy), precision)
        energy = own.real(energy)
    if known_eta is None:
        damping = harmless_unless(be, damping >= 0, damping, math.nan)  # traced code cannot raise

    real = xp.reshape(xp.broadcast_to(convert(be, energy, precision), shape[:1]), shape)
    if damping.ndim > 0:
        damping = xp.reshape(xp.broadcast_to(damping, shape[:1]), shape)
        known_eta = None if known_eta is None else np.broadcast_to(known_eta, shape[:1]).reshape(shape)
    return Energies(real, damping, known_eta)


def _known(be: Backend, name: str, heights: Any) -> np.ndarray | None:
    """Heights above the real axis on the host, or None if they are traced."""
    if backend_of(heights) is not HOST:
        if not be.can_read(heights):
            return None
        heights = be.to_host(be.detach(heights))
    heights = np.asarray(heights, float)
    is_wrong = heights < 0
    if is_wrong.any():
        raise ValueError(
            f"{name} must be zero or positive for the retarded Green's function; got {heights[is_wrong][0]}"
        )
    return heights
