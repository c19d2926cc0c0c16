"""Whether bytes look like samples of the type that a header or a suffix gives them.

Received samples have sizes within a few powers of two, and leave a converter some headroom. Bytes
of another type, width or order do not. A type is doubted only if the bytes also fit another.
"""

import numpy as np

#: The bytes that are looked at.
PROBE_BYTES = 1 << 18
_LEAST_BYTES = 256
_WIDE_TYPES = ("f4", "f8", "i2", "u2", "i4", "u4")
_CANDIDATES = [np.dtype(each) for each in ("i1", "u1")] + [
    np.dtype(order + each) for each in _WIDE_TYPES for order in "<>"
]
#: In powers of two, between the quantiles of 5% and 95% of the sizes. Gaussian samples have 5.
_WIDE, _HOPELESS = 16, 100
#: As a share of full scale, for the upper quartile of the sizes. Random bytes have 0.75.
_CROWDED = 0.45


def datatype_name(part: np.dtype) -> str:
    """SigMF's name for complex samples whose I and Q have this type."""
    order = "" if part.itemsize == 1 else "_be" if part.str[0] == ">" else "_le"
    return f"c{part.kind}{8 * part.itemsize}{order}"


def contradiction(data: bytes, part: np.dtype) -> tuple[str, bool] | None:
    """What speaks against I and Q of this type, such as "look like cf64_le", and if it is sure."""
    data = data[: len(data) // 16 * 16]
    if len(data) < _LEAST_BYTES:
        return None
    spread = _spread(data, part) if part.kind == "f" else 0.0
    others = [each for each in _CANDIDATES if each != part]
    if part.kind == "f" and spread <= _WIDE:
        # Doubles with few digits, as from a converter, have zeros where I would be.
        silent = part.itemsize == 4 and not _parts(data, part)[:, int(part.str[0] == ">")].any()
        others = [np.dtype("<f8")] * (silent and part.str[0] == "<" and any(data))
    elif part.kind != "f":
        if len(np.unique(_parts(data, part))) < 32:  # a clean waveform can look like anything
            return None
        larger, smaller = _levels(data, part)
        lopsided = 0 < smaller * 2 ** (8 * part.itemsize - 1) < 2 and larger > 4 * smaller
        if larger < _CROWDED and not lopsided:
            others = [each for each in others if each.itemsize < part.itemsize]
    limit = min(spread / 3, 3 * _WIDE) if spread > _WIDE else _WIDE
    fitting = [each for each in others if _fits(data, each, limit)]
    if fitting:
        best = min(fitting, key=lambda each: _spread(data, each) // 8 if each.kind == "f" else 1.5)
        return f"look like {datatype_name(best)}", spread > _WIDE
    return ("have sizes all over the range of that type", False) if spread > _HOPELESS else None


def _parts(data: bytes, part: np.dtype) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, part).astype(float).reshape(-1, 2)


def _spread(data: bytes, part: np.dtype) -> float:
    """How many powers of two the floating-point sizes span; infinity if they are no usual ones."""
    sizes = np.abs(_parts(data, part))
    sizes = sizes[(sizes != 0) & np.isfinite(sizes)]
    if sizes.size == 0:
        return 0.0
    low, middle, high = np.quantile(np.log2(sizes), [0.05, 0.5, 0.95])
    return float(high - low) if abs(middle) < 83 else np.inf


def _levels(data: bytes, part: np.dtype) -> tuple[float, float]:
    """The upper quartiles of integer |I| and |Q| as shares of full scale, the larger first."""
    values = _parts(data, part) / 2.0 ** (8 * part.itemsize - 1) - (part.kind == "u")
    smaller, larger = sorted(np.quantile(np.abs(values), 0.75, axis=0))
    return larger, smaller


def _fits(data: bytes, part: np.dtype, spread: float) -> bool:
    if part.kind == "f":
        return 0 < _spread(data, part) < spread and np.isfinite(_parts(data, part)).mean() > 0.99
    larger, smaller = _levels(data, part)
    return 3 / 2 ** (8 * part.itemsize - 1) <= smaller and larger < min(_CROWDED, 2 * smaller)
