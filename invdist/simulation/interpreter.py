"""Run a tape on a block of walkers. Each instruction is one loop over the block, so its dispatch costs little."""

import math

import numpy as np

from invdist.compiling import compiled
from invdist.simulation.elementary import exp, log
from invdist.simulation.tape import OPCODES

LANES = 64  # Walkers in a block: enough to hide the dispatch, and few enough for 52 genes to stay in the cache.

(AFFINE, ACCUMULATE, MUL, RECIPROCAL, SQRT, EXP, LOG, TANH, SIGMOID, COSH, POW, ABS, MIN, MAX, IF) = range(15)
(ONLY_WHERE, LT, GT, LE, GE, EQ, NE, AND, OR, XOR, SIN, COS, TAN, ASIN, ACOS, ATAN, SINH) = range(15, 32)
(ASINH, ACOSH, ATANH, EXPM1, LOG1P, LOG2, LOG10, ERF, ERFC, LGAMMA, SIGN, FLOOR, CEIL, ATAN2, MOD, REM) = range(
    32, len(OPCODES)
)


@compiled
def evaluate(codes: np.ndarray, numbers: np.ndarray, r: np.ndarray) -> None:
    """`r` holds the registers, (registers, LANES), and the state is in its first rows."""
    lanes = r.shape[1]  # Given the constant, the compiler would unroll the loops and not vectorise them.
    for n in range(len(codes)):
        op, out, a, b, c = codes[n, 0], codes[n, 1], codes[n, 2], codes[n, 3], codes[n, 4]
        k0, k1, k2 = numbers[n, 0], numbers[n, 1], numbers[n, 2]
        if op == MUL:
            for i in range(lanes):
                r[out, i] = r[a, i] * r[b, i]
        elif op == AFFINE and k2 == 0:
            for i in range(lanes):
                r[out, i] = k0 + k1 * r[a, i]
        elif op == AFFINE:
            for i in range(lanes):
                r[out, i] = k0 + k1 * r[a, i] + k2 * r[b, i]
        elif op == ACCUMULATE:
            for i in range(lanes):
                r[out, i] += k0 * r[c, i] + k1 * r[a, i] + k2 * r[b, i]
        elif op == RECIPROCAL:
            for i in range(lanes):
                r[out, i] = 1 / r[a, i]
        elif op == SQRT:
            for i in range(lanes):
                r[out, i] = math.sqrt(r[a, i] + 1e-300) - 1e-150
        elif op == EXP:
            for i in range(lanes):
                r[out, i] = exp(r[a, i])
        elif op == LOG:
            for i in range(lanes):
                r[out, i] = log(r[a, i])
        elif op == TANH:
            for i in range(lanes):
                r[out, i] = 2 / (1 + exp(-2 * r[a, i])) - 1
        elif op == SIGMOID:
            for i in range(lanes):
                r[out, i] = 1 / (1 + exp(-r[a, i]))
        elif op == COSH:
            for i in range(lanes):
                growing = exp(abs(r[a, i]))
                r[out, i] = (growing + 1 / growing) / 2
        elif op == POW:
            for i in range(lanes):
                r[out, i] = exp(r[b, i] * log(r[a, i]))
            for i in range(lanes):
                if r[a, i] <= 0:
                    r[out, i] = r[a, i] ** r[b, i]
        elif op == MAX:
            for i in range(lanes):
                r[out, i] = r[b, i] if r[a, i] < r[b, i] else r[a, i]
        elif op == MIN:
            for i in range(lanes):
                r[out, i] = r[b, i] if r[a, i] > r[b, i] else r[a, i]
        elif op == ABS:
            for i in range(lanes):
                r[out, i] = abs(r[a, i])
        elif op == IF:
            for i in range(lanes):
                r[out, i] = r[b, i] if r[a, i] != 0 else r[c, i]
        elif op == ONLY_WHERE:
            for i in range(lanes):
                r[out, i] = r[b, i]
        elif op <= XOR:
            for i in range(lanes):
                r[out, i] = _test(op, r[a, i], r[b, i])
        else:
            for i in range(lanes):
                r[out, i] = _rare(op, r[a, i], r[b, i])


@compiled
def values_at(codes: np.ndarray, numbers: np.ndarray, outputs: np.ndarray, registers: int, x: np.ndarray) -> np.ndarray:
    """Compute a tape's (n, outputs) values at (n, d) states."""
    r, values = np.ones((registers, min(LANES, len(x)))), np.empty((len(x), len(outputs)))
    for block in range(0, len(x), LANES):
        count = min(LANES, len(x) - block)
        for j in range(x.shape[1]):
            for i in range(count):
                r[j, i] = x[block + i, j]
        evaluate(codes, numbers, r)
        for k in range(len(outputs)):
            for i in range(count):
                values[block + i, k] = r[outputs[k], i]
    return values


@compiled
def _test(op: int, a: float, b: float) -> bool:
    if op <= GE:
        return a < b if op == LT else a > b if op == GT else a <= b if op == LE else a >= b
    if op <= NE:
        return (a == b) == (op == EQ)
    return (a != 0) & (b != 0) if op == AND else (a != 0) | (b != 0) if op == OR else (a != 0) ^ (b != 0)


@compiled
def _rare(op: int, a: float, b: float) -> float:
    if op <= TAN:
        return math.sin(a) if op == SIN else math.cos(a) if op == COS else math.tan(a)
    if op <= ATAN:
        return math.asin(a) if op == ASIN else math.acos(a) if op == ACOS else math.atan(a)
    if op <= ASINH:
        return math.sinh(a) if op == SINH else math.asinh(a)
    if op <= EXPM1:
        return math.acosh(a) if op == ACOSH else math.atanh(a) if op == ATANH else math.expm1(a)
    if op <= LOG10:
        return math.log1p(a) if op == LOG1P else math.log2(a) if op == LOG2 else math.log10(a)
    if op <= LGAMMA:
        return math.erf(a) if op == ERF else math.erfc(a) if op == ERFC else math.lgamma(a)
    if op <= CEIL:
        return np.sign(a) if op == SIGN else np.floor(a) if op == FLOOR else np.ceil(a)
    return math.atan2(a, b) if op == ATAN2 else a % b if op == MOD else np.fmod(a, b)
