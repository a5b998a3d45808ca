"""What a graph shows of its nodes: how they depend on the state and the noise, and on which inputs."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Source
from islandpf.compiler.graph import Node
from islandpf.compiler.operations import ELEMENTWISE


class Trait(enum.Flag):
    STATE = enum.auto()
    NOISE = enum.auto()
    NOT_AFFINE = enum.auto()
    """Not affine in the state."""
    NOT_ADDITIVE = enum.auto()
    """The noise is not simply added."""


def traits_of(nodes: Sequence[Node]) -> Trait:
    """Of the last node."""
    none, leaves = Trait(0), {"state": Trait.STATE, "normal": Trait.NOISE, "uniform": Trait.NOISE | Trait.NOT_ADDITIVE}
    found: list[Trait] = []
    for node in nodes:
        traits = [found[operand] for operand in node.operands]
        union = functools.reduce(operator.or_, traits, leaves.get(node.op, none))
        affine = (
            node.op in (*leaves, "add", "subtract", "negative", "take", "concat")
            or (node.op in ("multiply", "matmul") and none in traits)
            or (node.op in ("divide", "lookup") and not traits[1])
            or (node.op == "where" and not traits[0])
        )
        if not affine:
            union |= (Trait.NOT_AFFINE if Trait.STATE in union else none) | (
                Trait.NOT_ADDITIVE if Trait.NOISE in union else none
            )
        found.append(union)
    return found[-1]


def sheds_turns(nodes: Sequence[Node]) -> bool:
    """Whether the last node is a sum of which one term takes away whole turns, as wrapping an angle does."""
    found: list[bool] = []
    for node in nodes:
        operands = [nodes[operand] for operand in node.operands]
        by_a_turn = any(np.isclose(np.abs(operand.values), 2 * np.pi).any() for operand in operands)
        rounded = any(operand.op in ("rint", "floor") for operand in operands)
        found.append(
            (by_a_turn and (node.op == "remainder" or (node.op == "multiply" and rounded)))
            or (node.op in ("add", "subtract", "take", "concat") and any(found[i] for i in node.operands))
        )
    return found[-1]


def inputs_behind(nodes: Sequence[Node], rows: range) -> list[list[int]]:
    """For each component of the last node, those of these input rows that it is computed from, counted from 0."""
    return [_members((int(bits) >> rows.start) & ((1 << len(rows)) - 1)) for bits in input_bits(nodes, "state")[-1]]


def _members(bits: int) -> list[int]:
    members = []
    while bits:
        members.append((bits & -bits).bit_length() - 1)
        bits &= bits - 1
    return members


def input_bits(nodes: Sequence[Node], source: Source) -> list[Any]:
    """For each node, an array with a number for each component: a bit for each input that it is computed from."""
    sets: list[Any] = []
    for node in nodes:
        operands = [sets[operand] for operand in node.operands]
        if node.op == source:
            found = np.array([1 << (node.numbers[0] + i) for i in range(node.width)], object)
        elif node.op == "take":
            found = operands[0][list(node.numbers)]
        elif node.op == "concat":
            found = np.concatenate(operands)
        elif node.op in ELEMENTWISE:
            found = functools.reduce(np.bitwise_or, operands)
        elif node.op == "matmul":
            p, q, r = node.numbers
            # A constant's zeros cut the dependence, which keeps a banded matrix local.
            left, right = (np.not_equal(nodes[i].values or [1] * nodes[i].width, 0) for i in node.operands)
            pairs = operands[0].reshape(p, q, 1) | operands[1].reshape(1, q, r)
            found = np.bitwise_or.reduce(pairs * (left.reshape(p, q, 1) & right.reshape(1, q, r)), axis=1).ravel()
        elif node.op == "solve":
            found = np.bitwise_or.accumulate(operands[1]) | np.bitwise_or.reduce(operands[0])
        else:
            found = np.full(node.width, np.bitwise_or.reduce(np.concatenate([[0], *operands], dtype=object)), object)
        sets.append(found)
    return sets
