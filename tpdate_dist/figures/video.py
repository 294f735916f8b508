"""Pictures as a GIF or an MP4."""

import io
import shutil
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from tpdate_dist.interface.errors import InputError, Option, TpdateError

Encoder = Callable[[Sequence[Image.Image], float], bytes]
_PAUSE = 1.0  # Seconds for which the first and the last picture stay.
_LONGEST = 655  # The most seconds that a GIF can give one picture.
_PALETTE_PICTURES, _NEARLY_WHITE = 6, 245


def encoder(name: str) -> Encoder:
    """What turns pictures, at so many a second, into the bytes of a file of this name."""
    if name.lower().endswith(".gif"):
        return _gif
    if not name.lower().endswith(".mp4"):
        raise InputError(f"{name} is no name of an animation. End {Option('out')} in .gif or .mp4.")
    if shutil.which("ffmpeg") is None:
        raise InputError(
            f"An MP4 needs the program ffmpeg, which is not on the PATH. Install it, or end "
            f"{Option('out')} in .gif."
        )
    return _mp4


def _gif(pictures: Sequence[Image.Image], rate: float) -> bytes:
    """All pictures share one palette. With one each, the colours would flicker."""
    sample = [*pictures[:: max(len(pictures) // _PALETTE_PICTURES, 1)], pictures[-1]]
    palette = Image.fromarray(np.vstack(list(map(np.asarray, sample)))).quantize(
        method=Image.Quantize.FASTOCTREE
    )
    # The octree averages the white of the background with colours near it.
    colours = np.reshape(palette.getpalette() or [], (-1, 3))
    colours[(colours > _NEARLY_WHITE).all(axis=1)] = 255
    palette.putpalette(colours.ravel().tolist())
    first, *rest = (own.quantize(palette=palette, dither=Image.Dither.NONE) for own in pictures)
    seconds = [_PAUSE, *[1 / rate] * (len(rest) - 1), _PAUSE]
    buffer, duration = io.BytesIO(), [round(1000 * min(own, _LONGEST)) for own in seconds]
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
    return buffer.getvalue()


def _mp4(pictures: Sequence[Image.Image], rate: float) -> bytes:
    """H.264 in the one pixel format that all players take, which needs even sides."""
    width, height = pictures[0].size
    with TemporaryDirectory() as folder:
        given = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {rate} -i -"
        wanted = "-vf crop=trunc(iw/2)*2:trunc(ih/2)*2 -pix_fmt yuv420p -crf 18"
        out = Path(folder, "film.mp4")
        done = subprocess.run(
            ["ffmpeg", "-loglevel", "error", *given.split(), *wanted.split(), out],
            input=b"".join(picture.tobytes() for picture in pictures),
            capture_output=True,
        )
        if done.returncode:
            raise TpdateError(
                f"ffmpeg failed: {done.stderr.decode(errors='replace').strip()} Install one that "
                f"has libx264, or end {Option('out')} in .gif."
            )
        return out.read_bytes()
