"""Which of a file's variables is the one that is wanted. Where that is in doubt, the user says."""

import math
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from diffura.errors import DiffuraError, require
from diffura.io.raw import join_parts
from diffura.io.sources import as_typed, printable
from diffura.io.variables import Variable

#: The words that mark the real and the imaginary part in a name.
_PARTS = {"i": "q", "re": "im", "real": "imag", "inphase": "quadrature", "r": "i"}
_SPELLINGS = {"imaginary": "imag", "img": "imag", "quad": "quadrature"}
_HALVES = {*_PARTS, *_PARTS.values()} - {"r"}
_SENT = {"tx", "x", "sent"}
_POLAR = {"phase", "angle", "arg", "mag", "magnitude", "abs", "db"}


def choose(
    path: Path,
    variables: dict[str, Variable],
    name: str | None,
    usual_names: Sequence[str],
    signal: bool,
) -> Variable:
    """The variable `name`, or the one with a usual name, or the only array.

    `name` may be a struct or a group to look in. Real and imaginary parts count as one variable,
    `I+Q`. With `signal`, a real vector is taken only where it can hardly be anything else.
    """
    require(variables, f"{path} holds no arrays")
    pairs = pairs_among(variables)
    halves = {half: f"{pair[0]}+{pair[1]}" for pair in pairs for half in pair}
    whole = {each: variable for each, variable in variables.items() if each not in halves}
    whole |= {halves[real]: _joined(variables[real], variables[other]) for real, other in pairs}
    named = [each for each in variables if each]
    if signal and name is None and len(named) == 1 and _is_real_vector(variables[named[0]]):
        half = len(_HALVES & set(_words(named[0]))) == 1
        require(not half, f"{path} holds only {printable(named[0])}; a signal has both I and Q")
    if name is not None:
        if (exact := _find(variables, name)) is not None:
            if signal and exact in halves:
                raise DiffuraError(
                    f"{path}: {printable(exact)} is half of the signal; "
                    f"name both parts, as in {as_typed(path, halves[exact])}"
                )
            return variables[exact]
        if pair := _named_pair(path, variables, name):
            return pair
        steps = _steps(name)
        inside = {each: v for each, v in whole.items() if _steps(each)[: len(steps)] == steps}
        require(inside, f"{path} has no variable {name!r}; it holds {_listing(whole)}")
        whole = inside
    elif (table := whole.pop("", None)) is not None:
        usual = [each for each in whole if each in usual_names and not whole[each].real]
        if not ((pairs or usual) if signal else (pairs and len(whole) == 1)):
            polar = signal and table.real and any(_POLAR & set(_words(each)) for each in whole)
            require(not polar, f"{path} has columns of magnitude or phase; save I and Q instead")
            return table
    return _by_usual_name(path, whole, usual_names, signal)


def _by_usual_name(
    path: Path, variables: dict[str, Variable], usual_names: Sequence[str], signal: bool
) -> Variable:
    if len(variables) == 1:
        return next(iter(variables.values()))
    sizes = {each: math.prod(v.shape) for each, v in variables.items() if not v.obstacle}
    arrays = [each for each, size in sizes.items() if size > 1]
    opaque = [each for each, variable in variables.items() if variable.opaque]
    empty = [each for each, size in sizes.items() if size == 0 and len(_steps(each)) == 1]
    usual = [each for each in arrays + opaque + empty if _stem(each) in usual_names]
    usual = [each for each in usual if len(_steps(each.split("+")[0])) == 1] or usual
    if not usual and signal:  # I and Q outrank a time axis
        pairs = [each for each in arrays if _stem(each) == ""]
        others_real = all(variables[each].real for each in arrays if each not in pairs)
        usual = pairs if others_real and not opaque else []
    found = usual or arrays + opaque
    if len(found) == 1 and not _has_rival(found[0], variables, arrays, signal):
        return variables[found[0]]
    advice = "save the array that you want as a plain variable"
    safe = [each for each in arrays if not (signal and _is_real_vector(variables[each]))]
    if safe:
        safe = [each for each in safe if not _SENT & set(_words(each))] or safe
        likely = [each for each in safe if set(_words(each)) & set(usual_names)] or safe
        example = max(likely, key=lambda each: (not variables[each].real, sizes[each]))
        advice = f"name one, as in {as_typed(path, example)}" + f", or {advice}" * bool(opaque)
    elif arrays and not opaque:
        advice = "give FILE:NAME+NAME for I and Q, or FILE:NAME if they alternate in one vector"
    raise DiffuraError(f"{path} holds {_listing(variables)}; {advice}")


def _has_rival(name: str, variables: dict[str, Variable], arrays: list[str], signal: bool) -> bool:
    """Whether another array is as likely: a name such as `y` or `samples` has other uses."""
    chosen, place = variables[name], _steps(name.split("+")[0])[:-1]
    size = math.prod(chosen.shape)
    for each in arrays:
        other = variables[each]
        if each == name or chosen.obstacle or size == 0:
            continue
        if _steps(each)[: len(place)] != place and math.prod(other.shape) >= size:
            return True
        if signal and _is_real_vector(chosen):
            large = not other.real and 2 * math.prod(other.shape) >= size
            if large or other.shape == chosen.shape:
                return True
    return False


def _is_real_vector(variable: Variable) -> bool:
    return variable.real and sum(length > 1 for length in variable.shape) == 1


def _steps(name: str) -> list[str]:
    """`runs(2).y`, `runs.2.y` and `/runs/2/y` are one name."""
    return [step for step in re.split(r"[./(){}]", name) if step]


def _find(variables: dict[str, Variable], name: str) -> str | None:
    if name in variables:
        return name
    for spell in (str, str.lower):
        same = [each for each in variables if _steps(spell(each)) == _steps(spell(name))]
        if len(same) == 1:
            return same[0]
    return None


def _words(name: str) -> list[str]:
    """`rxReal`, `rx_real` and `real(rx)` have the words rx and real."""
    name = re.sub("(?i)in[-_ ]?phase", "Inphase", name)
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)
    return [_SPELLINGS.get(word.lower(), word.lower()) for word in words]


def _stem(name: str) -> str:
    """The last step of a name in lower case; of a pair, what its two names share."""
    if "+" not in name:
        return "".join(_steps(name)[-1:]).lower()
    first, second = (_words(half) for half in name.split("+", 1))
    shared = [word for word, other in zip(first, second, strict=False) if word == other]
    return "".join(shared[-1:])


def pairs_among(variables: dict[str, Variable]) -> list[tuple[str, str]]:
    """The real arrays of one shape whose names differ only as I and Q do."""
    real = {each: v.shape for each, v in variables.items() if v.real and not v.obstacle}
    by_words = {tuple(_words(each)): each for each in real}
    by_letters = {each.lower(): each for each in real}
    pairs: dict[str, str] = {}
    for name, shape in real.items():
        words, lower = _words(name), name.lower()
        partners = [
            by_words.get((*words[:at], _PARTS[word], *words[at + 1 :]))
            for at, word in enumerate(words)
            if word in _PARTS
        ] + [
            by_letters.get(lower.removesuffix(end) + other)  # yr and yi
            for end, other in _PARTS.items()
            if lower.endswith(end)
        ]
        partner = next((each for each in partners if each and real[each] == shape), None)
        if partner and not {name, partner} & {*pairs, *pairs.values()}:
            pairs[name] = partner
    return list(pairs.items())


def _named_pair(path: Path, variables: dict[str, Variable], name: str) -> Variable | None:
    names = [_find(variables, half) for half in name.split("+")]
    parts = [variables[each] for each in names if each is not None]
    if len(names) != 2 or len(parts) != 2:
        return None
    require(
        all(part.real and not part.obstacle for part in parts) and parts[0].shape == parts[1].shape,
        f"{path}: {printable(name)} must name two real arrays of one shape, I and Q",
    )
    return _joined(*parts)


def _joined(real: Variable, imaginary: Variable) -> Variable:
    return Variable(real.shape, partial(_load_both, real, imaginary), real=False)


def _load_both(*parts: Variable) -> np.ndarray:
    arrays = (part.load() for part in parts)
    return join_parts(*(each.toarray() if hasattr(each, "toarray") else each for each in arrays))


def _listing(variables: dict[str, Variable], most: int = 12) -> str:
    """The variables, in the file's order; of many, the largest."""
    shown = set(sorted(variables, key=lambda each: -math.prod(variables[each].shape))[:most])
    listed = [
        f"{each} ({variable.obstacle or list(variable.shape)})".strip()
        for each, variable in variables.items()
        if each in shown
    ]
    more = len(variables) - most
    return printable(", ".join(listed)) + f" and {more} more" * (more > 0)
