"""What an alignment cannot be sure of, in words that read on from the name of the moving slice."""

from dataclasses import dataclass

from tpdate_dist.alignment.rigid import degrees, is_reflection
from tpdate_dist.interface.errors import Option
from tpdate_dist.numerics.arrays import Floats

OVERRULE = f"If it is wrong, overrule it with {Option('flip')}."


@dataclass(frozen=True)
class Doubt:
    """A reason to look at an alignment."""

    kind: str
    text: str


def near_tie(between: Floats, margin: float) -> Doubt:
    """Another pose, which the matrix `between` leads to, is worse by only the share `margin`."""
    advice = f"If it is wrong, align the slices beforehand and use {Option('align', 'none')}."
    if is_reflection(between):
        how, advice = "the other side up", OVERRULE
    elif degrees(between) < 20:
        how = "when shifted"
    else:
        how = f"when turned a further {degrees(between):.0f}°"
    text = f"matches its neighbour nearly as well {how} (within {margin:.1%})."
    return Doubt("near_tie", f"{text} Check its alignment. {advice}")


def of_sample(doubt: Doubt) -> Doubt:
    """--flip speaks of whole slices only."""
    advice = f"If it is wrong, turn the sample over beforehand and use {Option('align', 'rigid')}."
    return Doubt(doubt.kind, doubt.text.replace(OVERRULE, advice))


def turned_over(lead: float) -> Doubt:
    return Doubt(
        "turned_over",
        f"looks turned over against its neighbour: its mirror image matches {lead:.0%} better "
        f"than any turn. Use {Option('align', 'mirror')}.",
    )


def unrelated(text: str) -> Doubt:
    return Doubt(
        "unrelated",
        f"{text} If each slice lies in a frame of its own, use {Option('align', 'rigid')}, or "
        f"{Option('align', 'mirror')} if some may be turned over.",
    )


def partial(own: float, other: float) -> Doubt:
    return Doubt(
        "partial",
        f"does not seem to cover the same tissue as its neighbour: they overlap in {own:.0%} of "
        f"its cells and {other:.0%} of the neighbour's, and the rest would be taken for motion. "
        f"Use {Option('overlap', 'partial')}.",
    )


def weak(quality: float, ceiling: float) -> Doubt:
    return Doubt(
        "weak",
        f"matches its neighbour only weakly where they overlap: a correlation of {quality:.2f}, "
        f"where noise alone would allow {ceiling:.2f}. Check that they share this tissue.",
    )


def pieces(count: int) -> Doubt:
    return Doubt(
        "pieces",
        f"falls into {count} separate pieces that each resemble its whole neighbour. If they are "
        f"several samples, name the obs column that tells them apart with {Option('sample_key')}.",
    )


FACE_DOWN = Doubt(
    "turned_over",
    "looks turned over, or face down, against both of its neighbours: its mirror image matches "
    f"each of them better than any turn. Use {Option('align', 'mirror')}.",
)
DAMAGED = Doubt(
    "damaged",
    "matches its neighbours far worse than the other slices match each other, so it may be "
    "damaged. It has not misled the alignment of the others, but consider leaving it out.",
)
