"""Small random NumPy programs, full of views, casts and updates in place. Plain NumPy decides which are valid."""

import random
import re
import warnings
from types import SimpleNamespace

import numpy as np

WIDTH = 4

# S is a scalar, V a vector, M a matrix and A any of them; I is an index, C a constant and T a dtype.
EXPRESSIONS = """
A + A | A - A | A * A | A * C | A + C | C - A | A / 2 | A // 2 | A % 3 | A ** 2 | -A | abs(A) | A / (1 + abs(A))
A > A | A > C | A <= C | (A > 0) & (A < 1) | (A > 0) + (A > 0) | ~(A > 0) | (A > 0) ^ (A > 0) | (A > 0) * (A > 0)
A.astype(T) | A.astype(T) | (A > 0).astype(T) | (3 * A).astype(int) | V.astype(float, copy=False) | A.copy() | A
np.where(A > 0, A, C) | np.where(A > 0, 1, 0) | np.maximum(A, A) | np.minimum(A, C) | np.clip(A, -1, 1) | np.sin(A)
np.floor(A) | np.round(A) | np.sign(A) | np.zeros_like(V) | np.ones_like(M) | np.full_like(V, 2.5) | np.copy(V)
V[I] | V[I] | V[1:] | V[:2] | V[::-1] | V[::2] | V[[0, 0, 1]] | V[:0] | V[None] | V[:, None]
V[np.argmax(V) % 2 - 1]
M[I] | M[I][I] | M[I, I] | M[:, I] | M[::-1] | M[[1, 0]] | M.T | M.T | M[:, ::-1] | M[..., :1]
V.reshape(2, -1) | V.reshape(2, -1) | M.reshape(-1) | M.ravel() | M.flatten() | np.ravel(M, "F") | M.T.copy()
np.outer(V, V) | np.diag(V) | np.diag(M) | np.trace(M) | np.roll(V, 1) | np.flip(A) | np.tile(V, 2) | np.diff(V)
np.stack([V, V]) | np.stack([S, S]) | np.stack([V, V], axis=1) | np.concatenate([V, V]) | np.hstack([V, S])
np.append(V, S) | np.vstack([M, M]) | np.array([S, S]) | np.asarray(V) | np.array(V) | V @ V | M @ V | V.dot(V)
R(V) | R(V) | R(M) | R(M, axis=0) | R(M, axis=-1) | R(M, axis=1, keepdims=True) | R([S, S]) | R([S > 0, S > 0])
R(np.stack([S, S, S])) | R(np.stack([S, S]), axis=0) | R(V > 0) | V.sum() | V.max() | M.mean(axis=0) | sum(V)
np.sort(V) | np.sort(M) | np.sort(M, axis=0) | np.cumsum(V) | np.cumsum(V > 0) | M.cumsum(axis=1) | np.cumprod(V)
np.linalg.norm(V) | np.quantile(1.0 * V, 0.3) | np.maximum.accumulate(V) | np.add.reduce(M) | np.std(V, ddof=1)
"""
STATEMENTS = """
A += A | A += C | A *= C | A -= S | A /= 2 | V += V | M += V | V[I] = S | V[I] = C | V[I] += S | V[1:] = V[:-1]
V[:2] += S | V[::2] = C | V[...] = V | V[[0, 1]] = V[[1, 0]] | V[[0, 0]] += 1 | V[V > 0] = C
V[np.argmin(V) % 2 - 1] = S
M[I][I] = S | M[I, I] *= C | M[I] = S | M[:, I] += S | M.T[I] = C | M.reshape(-1)[I] = S | M.ravel()[1] += 1
for row in M: row *= S | for row in M.T: row[0] = S | for cell in V: cell += 1 | V.sort() | V.fill(S)
np.add(V, S, out=V) | np.maximum(M, 0, out=M) | np.clip(V, 0, 1, out=V) | np.negative(V, out=V, where=V > 0)
np.fill_diagonal(M, S) | np.copyto(V, V[::-1]) | V[0], V[1] = V[1], V[0] | M[0], M[1] = M[1], M[0]
"""
CHOICES = {
    "I": ["0", "1", "-1"],
    "C": ["0", "1", "2", "0.5", "-1.5", "True"],
    "T": ["float", "int", "bool", "np.int8", "np.float64"],
    "R": [
        f"np.{name}"
        for name in [
            "sum",
            "mean",
            "prod",
            "max",
            "min",
            "argmax",
            "argmin",
            "std",
            "var",
            "median",
            "any",
            "all",
            "ptp",
        ]
    ],
}


def forms(text):
    return [form.strip() for form in re.split(r" \| |\n", text) if form.strip()]


def states(seed, count):
    """A row for each of a, b and the components of v, and a column for each particle."""
    return np.random.default_rng(seed).normal(0, 1.5, (2 + WIDTH, count))


def one_particle(column):
    return SimpleNamespace(a=column[0], b=column[1], v=column[2:].copy())


def _run(lines, column):
    names = {"np": np, "x": one_particle(column)}
    with warnings.catch_warnings(action="error"):
        exec("\n".join(lines), names)
    names |= {f"x.{name}": value for name, value in vars(names["x"]).items()}
    return {name: value for name, value in names.items() if re.fullmatch(r"t\d+|x\.\w", name)}


def program(seed):
    """The source of `def program(x)`, which returns every variable that it has made or could have changed."""
    dice, lines, trial = random.Random(seed), [], states(0, 6).T
    variables, length = _run([], trial[0]), dice.randint(3, 9)

    def filled(letter):
        if letter[0] in CHOICES:
            return dice.choice(CHOICES[letter[0]])
        dimensions = {"S": [0], "V": [1], "M": [2], "A": [0, 1, 2]}[letter[0]]
        fitting = [name for name, value in variables.items() if np.ndim(value) in dimensions]
        return dice.choice(fitting + fitting[-2:] * 2)

    while len(lines) < length:
        changes = len(lines) > 0 and dice.random() < 0.4
        form = dice.choice(forms(STATEMENTS)) if changes else f"t{len(lines)} = {dice.choice(forms(EXPRESSIONS))}"
        try:
            line = re.sub(r"(?<![.\w])[SVMAICTR]\b", filled, form)
            outcomes = [_run([*lines, line], column) for column in trial]
        except (ValueError, TypeError, IndexError, AttributeError, Warning):
            continue
        values = [value for outcome in outcomes for value in outcome.values()]
        if all(np.ndim(v) < 3 and np.size(v) <= 16 and np.asarray(v).dtype not in ("f2", "f4") for v in values):
            lines, variables = [*lines, line], outcomes[0]
    returned = ", ".join(
        f'"{name.replace(".", "_")}": {name}{".flatten()" * (np.ndim(value) == 2)}'
        for name, value in variables.items()
        if np.size(value)
    )
    return "def program(x):\n" + "".join(f"    {line}\n" for line in lines) + f"    return {{{returned}}}\n"


def compiled(source):
    names = {"np": np}
    exec(compile(source, "generated.py", "exec"), names)
    return names["program"]


def in_plain_numpy(function, columns):
    """A row for each number that the program returns, and a column for each particle."""
    with np.errstate(all="ignore"):
        return np.array([np.hstack(list(function(one_particle(column)).values())) for column in columns.T], float).T
