"""What a graph shows of its nodes: how they depend on the state and the noise, and on which inputs."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from islandpf.compiler.algebra import Count, Source, Turn
from islandpf.compiler.nodes import Node, interpret
from islandpf.compiler.operations import ELEMENTWISE

_TURNS_FOLLOWED = 32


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

    def compute(node: Node, traits: list[Trait]) -> Trait:
        union = functools.reduce(operator.or_, traits, leaves.get(node.op, none))
        affine = (
            node.op in (*leaves, "add", "subtract", "negative", "take", "concat")
            or (node.op in ("multiply", "matmul") and none in traits)
            or (node.op in ("divide", "lookup") and not any(traits[1:]))
            or (node.op == "where" and not traits[0])
        )
        if not affine:
            union |= Trait.NOT_AFFINE if Trait.STATE in union else none
            union |= Trait.NOT_ADDITIVE if Trait.NOISE in union else none
        return union

    def repeat(position: int, count: Count, carried: Trait, turn: Turn) -> Trait:
        for _ in range(min(count.fixed or len(Trait), len(Trait))):  # Until it settles, a turn adds a trait.
            carried |= turn(none, carried)
        return carried

    last: Trait = interpret(nodes, compute, repeat)[-1]
    return last


def sheds_turns(nodes: Sequence[Node]) -> bool:
    """Whether the last node is a sum of which one term takes away whole turns, as wrapping an angle does."""
    found: list[bool] = []
    for node in nodes:
        operands = [nodes[operand] for operand in node.operands]
        by_a_turn = any(np.isclose(np.abs(operand.values), 2 * np.pi).any() for operand in operands)
        rounded = any(operand.op in ("rint", "floor") for operand in operands)
        found.append(
            (by_a_turn and (node.op == "remainder" or (node.op == "multiply" and rounded)))
            or (node.op in ("add", "subtract", "take", "concat", "repeat") and any(found[i] for i in node.operands))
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

    def union(operands: Sequence[Any]) -> Any:
        return np.bitwise_or.reduce(np.concatenate([[0], *operands], dtype=object))

    def compute(node: Node, pairs: list[tuple[Node, Any]]) -> tuple[Node, Any]:
        operands = [bits for _, bits in pairs]
        if node.op == source:
            found = np.array([1 << (node.numbers[0] + i) for i in range(node.width)], object)
        elif node.op == "take":
            found = operands[0][list(node.numbers)]
        elif node.op == "concat":
            found = np.concatenate(operands)
        elif node.op in ELEMENTWISE:
            found = functools.reduce(np.bitwise_or, operands)
        elif node.op in ("interp", "slope"):
            found = operands[2]
        elif node.op == "lookup":
            found = functools.reduce(np.bitwise_or, operands[1:], np.full(node.width, union(operands[:1]), object))
        elif node.op == "matmul":
            p, q, r = node.numbers
            # A constant's zeros cut the dependence, which keeps a banded matrix local.
            left, right = (np.not_equal(operand.values or [1] * operand.width, 0) for operand, _ in pairs)
            both = operands[0].reshape(p, q, 1) | operands[1].reshape(1, q, r)
            found = np.bitwise_or.reduce(both * (left.reshape(p, q, 1) & right.reshape(1, q, r)), axis=1).ravel()
        elif node.op == "solve":
            found = np.bitwise_or.accumulate(operands[1]) | np.bitwise_or.reduce(operands[0])
        else:
            found = np.full(1 if node.op == "table" else node.width, union(operands), object)
        return node, found

    def repeat(position: int, count: Count, start: tuple[Node, Any], turn: Turn) -> tuple[Node, Any]:
        """A dependence that is still spreading after many turns is taken to reach everywhere."""
        node, carried, index = nodes[position], start[1] | count.term[1], (Node("loop", 1), np.zeros(1, object))
        for number in range(count.fixed or 2 * _TURNS_FOLLOWED):
            before, carried = carried, carried | turn(index, (node, carried))[1]
            if (before == carried).all():
                break
            if number >= _TURNS_FOLLOWED:
                carried = np.full(node.width, union([carried]), object)
        return node, carried

    return [bits for _, bits in interpret(nodes, compute, repeat)]
