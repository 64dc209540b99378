"""The rows of a comparison for one backend: its result against the reference's, field by field."""

import math
from itertools import product
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from .._batch import Demand, SolveError
from ._comparison import Row
from ._fields import Field, fields_of


def differences(backend: str, result: Any, reference: Any, rtol: float | None) -> list[Row]:
    """A row for each field that differs, or else one for that which is furthest off."""
    found = {field.name: field for field in fields_of(result)}
    expected = {field.name: field for field in fields_of(reference)}
    with np.errstate(all="ignore"):
        if found.keys() == expected.keys():
            rows = [_row(backend, found[name], expected[name], rtol) for name in expected]
        elif isinstance(result, SolveError) != isinstance(reference, SolveError):
            rows = [_against_a_failure(backend, result, reference, rtol)]
        else:
            remark = f"DIFFERS: {_describe(result, found)}, against {_describe(reference, expected)}"
            return [Row(backend, remark, is_different=True)]
    if len(rows) == 0:
        raise ValueError("the function returned nothing to compare")

    different = [row for row in rows if row.is_different]
    rows = different if len(different) > 0 else [max(rows, key=lambda row: np.nan_to_num(row.distance, nan=-1))]
    if isinstance(result, SolveError) or isinstance(reference, SolveError):
        return [row._replace(remark=f"{row.remark} (for the solution that a SolveError holds)") for row in rows]
    return rows


def _against_a_failure(backend: str, result: Any, reference: Any, rtol: float | None) -> Row:
    """An eager call raised before it could return what a traced one has. They agree if that shows the same failure."""
    error, returned = (result, reference) if isinstance(result, SolveError) else (reference, result)
    held = list(fields_of(error))
    fields = list(fields_of(returned))
    if not isinstance(returned, np.ndarray):
        fields = [field for field in fields if field.values.dtype.kind in "fc" and np.isnan(field.values).any()]

    # The function may have returned a part of the error's solution, or that among other things.
    rows = [_row(backend, *pair, rtol) for pair in product(fields, held)]
    agreeing = [row for row in rows if not row.is_different]
    if len(agreeing) > 0:
        return min(agreeing, key=lambda row: (math.isnan(row.distance), row.distance))
    is_blank = len(fields) > 0 and all(field.values.dtype.kind in "fc" for field in fields)
    if is_blank and not any(map(_has_numbers, (*fields, *held))):
        return Row(backend, "ok")
    return Row(backend, f"DIFFERS: only one side failed, with: {str(error).splitlines()[0]}", is_different=True)


def _has_numbers(field: Field) -> bool:
    return field.values.dtype.kind in "fc" and not np.isnan(field.values).all()


def _describe(outcome: Any, fields: dict[str, Field]) -> str:
    return f"raised '{str(outcome).splitlines()[0]}'" if isinstance(outcome, SolveError) else f"has {', '.join(fields)}"


def _row(backend: str, found: Field, expected: Field, rtol: float | None) -> Row:
    ours = found.values
    theirs = expected.values
    row = Row(backend, "ok", field=expected.name)
    is_inexact = theirs.dtype.kind in "fc"
    if ours.shape != theirs.shape:
        return row._replace(remark=f"DIFFERS: shape {ours.shape}, against {theirs.shape}", is_different=True)
    if (is_inexact or ours.dtype.kind in "fc") and ours.dtype != theirs.dtype:
        return row._replace(remark=f"DIFFERS: {ours.dtype}, against {theirs.dtype}", is_different=True)
    if theirs.size == 0:
        return row

    if not is_inexact:
        places = np.argwhere(ours != theirs)
        if len(places) == 0:
            return row
        first = tuple(places[0].tolist())
        this, that = (
            value[first] if expected.codes is None else expected.codes(value[first]).name for value in (ours, theirs)
        )
        return row._replace(
            remark=f"DIFFERS: {this}, against {that}{_more(len(places))}", is_different=True, member=first
        )

    allowed = 2 * Demand(float(np.finfo(theirs.dtype).eps)).promise if rtol is None else rtol
    distances = _distances(found, expected, allowed)
    worst = tuple(map(int, np.unravel_index(distances.argmax(), distances.shape)))
    row = row._replace(member=worst, distance=float(distances[worst]))
    count = int(np.count_nonzero(distances > allowed))
    if count == 0:
        return row
    cause = "NaN or inf on one side" if row.distance == math.inf and np.any(theirs[worst]) else f"above {allowed:.1e}"
    return row._replace(remark=f"DIFFERS: {cause}{_more(count)}", is_different=True)


def _more(count: int) -> str:
    return "" if count == 1 else f", and {count - 1} more"


def _distances(found: Field, expected: Field, allowed: float) -> np.ndarray:
    """For each member, relative and in the Frobenius norm. It is infinite unless NaN and inf are in the same places."""
    ours = found.values.astype(complex)
    theirs = expected.values.astype(complex)
    if found.roots is not None and expected.roots is not None:
        ours = _in_their_order(ours, np.asarray(found.roots), np.asarray(expected.roots))
    axes = tuple(range(expected.batch_axes, theirs.ndim))
    is_finite = np.isfinite(ours) & np.isfinite(theirs)
    is_alike = is_finite | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    ours = np.where(is_finite, ours, 0)
    theirs = np.where(is_finite, theirs, 0)
    if expected.roots is not None and theirs.ndim > expected.roots.ndim:
        ours = _nearest_eigenvectors(ours, theirs, np.asarray(expected.roots), allowed)

    difference = _norms(ours - theirs, axes)
    size = _norms(theirs, axes) if expected.scale is None else np.fmax(expected.scale, _norms(theirs, axes))
    return np.where(is_alike.all(axis=axes), np.where(difference == 0, 0, difference / size), math.inf)


def _norms(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Whose squares neither overflow nor underflow."""
    sizes = np.abs(values)
    largest = sizes.max(axis=axes, keepdims=True)
    return np.sqrt(np.sum((sizes / np.where(largest > 0, largest, 1)) ** 2, axis=axes)) * largest.squeeze(axes)


def _in_their_order(values: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Our roots or vectors, each at the place of the matching root. Rounding decides the order of roots that tie."""
    ordered = values.copy()
    for member in np.ndindex(theirs.shape[:-1]):
        (finite,) = np.nonzero(np.isfinite(ours[member]) & np.isfinite(theirs[member]))
        distances = np.abs(theirs[member][finite, None] - ours[member][finite])
        _, matches = scipy.optimize.linear_sum_assignment(distances)
        ordered[member][..., finite] = values[member][..., finite[matches]]
    return ordered


def _nearest_eigenvectors(ours: np.ndarray, theirs: np.ndarray, roots: np.ndarray, allowed: float) -> np.ndarray:
    """To each of theirs, among ours for the same root. Neither a phase nor a multiple root's basis is unique."""
    nearest = np.zeros_like(theirs)
    for *member, k in np.ndindex(roots.shape):
        own = roots[tuple(member)]
        is_same = (own == own[k]) | (np.abs(own - own[k]) <= allowed * np.abs(own[k])) | (np.arange(len(own)) == k)
        basis = ours[tuple(member)][:, is_same]
        weights, *_ = scipy.linalg.lstsq(basis, theirs[(*member, slice(None), k)], cond=allowed)
        nearest[(*member, slice(None), k)] = basis @ weights
    return nearest
