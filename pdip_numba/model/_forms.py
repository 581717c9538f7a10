"""Names and shapes. The solver sees vectors; a `Form` says how the user sees one of them."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from pdip_numba._native import Floats
from pdip_numba.callbacks._results import as_floats

Shape = tuple[int, ...]
Values = ArrayLike | Mapping[str, ArrayLike]
NamedLimits = Mapping[str, Any] | tuple[Any, Any]
LINEAR = "linear"  # the name of the linear rows, where the others have names
_FLOAT, _MAPPINGS = np.dtype(float), (dict, Mapping)  # a dict is much the quicker to recognise
_ARRAY = np.ndarray
_LISTED = 30  # names in a message


def _listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown[:_LISTED] + ["..."] * (len(shown) > _LISTED))


class ByName(dict[str, Any]):
    """A dict that lists its names when asked for a wrong one. ``d[a, b]`` is ``d[a][b]``."""

    __slots__ = ()

    def __missing__(self, name: Any) -> Any:
        if isinstance(name, tuple) and len(name) == 2:
            return self[name[0]][name[1]]
        raise KeyError(f"there is no {name!r}; the names are {_listed(self)}")


class Part(NamedTuple):
    """One array within a vector."""

    place: slice
    shape: Shape
    dtype: str  # "float", or for parameters also "int" or "bool"


class Form:
    """A vector as a dict of arrays, each stored by rows, or as one array, whose name is ""."""

    def __init__(self, title: str, parts: Iterable[tuple[str, Iterable[int], str]]) -> None:
        """`title` is what messages call one array, and `parts` are names, shapes and dtypes."""
        self.title, self.size = title, 0
        self.parts: dict[str, Part] = {}
        for name, lengths, dtype in parts:
            shape = tuple(lengths)
            place = slice(self.size, self.size + math.prod(shape))
            self.parts[name], self.size = Part(place, shape, dtype), place.stop
        self.is_named = "" not in self.parts
        self.is_flat = not self.is_named and len(self.parts[""].shape) == 1
        self._views = [
            (name, place if shape else place.start, shape if len(shape) > 1 else ())
            for name, (place, shape, _) in self.parts.items()
        ]
        self.has_indices = any(part.dtype == "int" for part in self.parts.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return Form, (self.title, self.description())

    def description(self) -> list[tuple[str, Shape, str]]:
        return [(name, shape, dtype) for name, (_, shape, dtype) in self.parts.items()]

    @classmethod
    @functools.lru_cache(256)
    def flat(cls, title: str, size: int) -> "Form":
        return cls(title, [("", (size,), "float")])

    @classmethod
    def of(cls, value: Any, title: str, what: str, keeps_dtypes: bool = False) -> "Form":
        """The form of an example. A lone scalar, row or column counts as a vector.

        With `keeps_dtypes`, NumPy's integers and booleans stay what they are, to serve as indices
        and masks. Python's numbers and lists never do: ``[0, 0]`` is seldom meant as integers.
        """

        def dtype(item: Any) -> str:
            kind = getattr(getattr(item, "dtype", None), "kind", "f") if keeps_dtypes else "f"
            return {"i": "int", "u": "int", "b": "bool"}.get(kind, "float")

        if type(value) is np.ndarray or not isinstance(value, Mapping):
            array = as_floats(value, what)
            if _is_vector(array):
                return cls.flat(title, array.size)
            return cls(title, [("", array.shape, "float")])
        for name in value:
            if not (isinstance(name, str) and name):
                raise TypeError(f"the names in {what} must be strings, not {name!r}")
        shapes = {name: as_floats(item, f"{what}[{name!r}]").shape for name, item in value.items()}
        return cls(title, [(name, shapes[name], dtype(item)) for name, item in value.items()])

    def select(self, names: Iterable[str], what: str) -> tuple["Form", Any]:
        """The form of these parts alone, in this form's order, and their places in the vector."""
        chosen = {name: self.part(name, what) for name in names}
        kept = [item for item in self.description() if item[0] in chosen]
        places = [np.arange(self.size)[chosen[name].place] for name, _, _ in kept]
        return Form(self.title, kept), np.concatenate([np.zeros(0, np.int64), *places])

    # From vectors to the user's form

    def split(self, vectors: Any) -> Any:
        """Views of the parts. They lie along the last axis; the others lead in each part."""
        if self.is_flat:
            return vectors
        found = ByName()
        if vectors.ndim == 1:  # the same as below, in half the time
            for name, index, shape in self._views:
                found[name] = vectors[index].reshape(shape) if shape else vectors[index]
        else:
            for name, (place, shape, _) in self.parts.items():
                found[name] = vectors[..., place].reshape(vectors.shape[:-1] + shape)
        return found if self.is_named else found[""]

    def restore(self, vector: Floats) -> Any:
        """As `split`, with integers and booleans as they were given, unless they no longer fit."""
        found = self.split(vector)
        for name, part in self.parts.items():
            if part.dtype != "float":
                with np.errstate(invalid="ignore"):
                    converted = found[name].astype(part.dtype)
                if (converted == found[name]).all():
                    found[name] = converted
        return found

    def split_matrix(self, matrices: Any, columns: "Form") -> Any:
        """``blocks[row name][column name]``, each with the row's shape and then the column's."""
        lead, blocks = matrices.shape[:-2], ByName()
        for name, (place, shape, _) in self.parts.items():
            blocks[name] = columns.split(
                matrices[..., place, :].reshape(*lead, *shape, columns.size)
            )
        return blocks if self.is_named else blocks[""]

    def label(self, index: int) -> str:
        """Such as ``dynamics[2, 17]``."""
        for name, (place, shape, _) in self.parts.items():
            if place.start <= index < place.stop:
                return _label(name or self.title, np.unravel_index(index - place.start, shape))
        raise IndexError(f"there is no entry {index} in {self.title}")

    def labels(self) -> Iterator[str]:
        for name, part in self.parts.items():
            yield from (_label(name or self.title, entry) for entry in np.ndindex(part.shape))

    # From the user's form to vectors

    def part(self, name: Any, what: str) -> Part:
        if not self.is_named or name not in self.parts:
            known = f"the names are {_listed(self.parts)}"
            known = known if self.is_named else f"this problem's {self.title} has no names"
            raise ValueError(f"{what} has the unknown name {name!r}; {known}")
        return self.parts[name]

    def require_all(self, given: Mapping[str, Any], what: str) -> None:
        for name in given:
            self.part(name, what)
        if missing := [name for name in self.parts if name not in given]:
            raise ValueError(f"{what} lacks {_listed(missing)}; it needs {_listed(self.parts)}")

    def write(self, given: Any, vector: Floats, what: str, fills: bool = False) -> None:
        """Write the parts that are given, or the whole vector. With `fills`, a number fills one."""
        if type(given) is not _ARRAY and isinstance(given, _MAPPINGS):
            parts = self.parts if self.is_named else {}
            for name, value in given.items():
                place, shape, _ = parts.get(name) or self.part(name, what)
                if not (type(value) is _ARRAY and value.shape == shape and value.dtype is _FLOAT):
                    value = as_floats(value, f"{what}[{name!r}]")
                    if value.shape != shape and not (fills and value.ndim == 0):
                        refuse_shape(f"{what}[{name!r}]", value.shape, shape)
                vector[place] = value.ravel() if len(shape) > 1 else value
            return
        array = as_floats(given, what)
        if array.shape != vector.shape:
            self._require_whole(array, what)
        vector[:] = array if array.ndim == 1 else array.ravel()

    def _require_whole(self, array: Floats, what: str) -> None:
        if self.is_named:
            raise ValueError(
                f"{what} must be a dict with the names {_listed(self.parts)}, or a vector of "
                f"all {self.size} values, but it has shape {array.shape}"
            )
        if not (self.is_flat and _is_vector(array)):
            if array.shape != self.parts[""].shape:
                refuse_shape(what, array.shape, self.parts[""].shape)
        elif array.size != self.size:
            raise ValueError(f"{what} has {array.size} values, but the problem needs {self.size}")

    def require_finite(self, vector: Floats, what: str) -> None:
        if np.count_nonzero(np.isfinite(vector)) < len(vector):
            index = int(np.argmin(np.isfinite(vector)))
            where = f"{what}[{index}]" if self.is_flat else f"{what}: {self.label(index)}"
            raise ValueError(f"{where} is {vector[index]}; it must be finite")

    def join(self, given: Any, what: str, base: Floats | None = None) -> Floats:
        """A new, finite vector. Names that are left out come from `base`, if there is one."""
        if base is None and self.is_named and isinstance(given, Mapping):
            self.require_all(given, what)
        vector = np.empty(self.size) if base is None else base.copy()
        self.write(given, vector, what)
        self.require_finite(vector, what)
        return vector


def _is_vector(array: Floats) -> bool:
    """A scalar, a row and a column count too."""
    return array.size in (0, max(array.shape, default=1))


def _label(name: str, entry: Any) -> str:
    return f"{name}[{', '.join(map(str, entry))}]" if len(entry) else name


def refuse_shape(what: str, shape: Shape, expected: Shape | str) -> NoReturn:
    is_transposed = len(shape) > 1 and shape[::-1] == expected
    hint = " (it looks transposed)" * is_transposed
    raise ValueError(f"{what} has shape {shape}, but must have shape {expected}{hint}")


class Forms(NamedTuple):
    """Those of a problem. `rows` covers the linear rows too."""

    x: Form
    rows: Form
    params: Form

    @classmethod
    @functools.lru_cache(256)
    def flat(cls, variables: int, rows: int, parameters: int) -> "Forms":
        return cls(*map(Form.flat, ("x", "y", "params"), (variables, rows, parameters)))
