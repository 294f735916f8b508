"""What an alignment cannot be sure of, in words that read on from the name of the moving slice."""

from dataclasses import dataclass

from tpdate_dist.alignment.rotations import degrees
from tpdate_dist.alignment.transform import Transform
from tpdate_dist.interface.errors import Option

OVERRULE = f"If it is wrong, overrule it with {Option('flip')}."


@dataclass(frozen=True)
class Doubt:
    """A reason to look at an alignment."""

    kind: str
    text: str


def near_ties(best: Transform, ties: list[Transform]) -> list[Doubt]:
    """A doubt about the first of the poses that match nearly as well as the `best`, if any do."""
    if not ties:
        return []
    advice = f"If it is wrong, align the slices beforehand and use {Option('align', 'none')}."
    if ties[0].flipped != best.flipped:
        how, advice = "the other side up", OVERRULE
    else:
        angle = degrees(ties[0].turn @ best.turn.T)
        how = "when shifted" if angle < 20 else f"when turned a further {angle:.0f}°"
    text = f"matches its neighbour nearly as well {how}. Check its alignment. {advice}"
    return [Doubt("near_tie", text)]


def of_sample(doubt: Doubt) -> Doubt:
    """The same doubt about one sample of a slice, which the option `flip` cannot name."""
    advice = f"If it is wrong, turn the sample over beforehand and use {Option('align', 'rigid')}."
    return Doubt(doubt.kind, doubt.text.replace(OVERRULE, advice))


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


TURNED_OVER = Doubt(
    "turned_over",
    "looks turned over against its neighbour: its mirror image matches clearly better than any "
    f"turn. Use {Option('align', 'mirror')}.",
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
