"""Blocks of samples as they travel: JSON lists, or base64 of little-endian float32."""

from base64 import b64decode, b64encode
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import PlainValidator

MAX_SAMPLES = 100_000
"""A block's limit, for each phase."""
MAX_MAGNITUDE = 1e7
"""A larger sample, in amperes or volts, is impossible and counts as missing."""

Wave = NDArray[np.float32]

_TOO_LONG = f"a block holds at most {MAX_SAMPLES} samples a phase: send shorter blocks"


def encode_samples(samples: ArrayLike) -> str | list[str]:
    """The compact form of (n,) samples, or of (phases, n). NaN marks a missing sample."""
    with np.errstate(over="ignore"):
        wave = np.asarray(samples, dtype="<f4")
    texts = [b64encode(phase.tobytes()).decode() for phase in np.atleast_2d(wave)]
    return texts[0] if wave.ndim == 1 else texts


def decode_samples(block: Any) -> Wave:
    """(phases, n) samples from one list or text, or from a list of three."""
    nested = isinstance(block, list) and block and isinstance(block[0], list | str)
    phases = block if nested else [block]
    if len(phases) not in (1, 3):
        raise ValueError(f"there are {len(phases)} phases: send one or three")
    waves = [_decode_phase(phase) for phase in phases]
    if len({len(wave) for wave in waves}) > 1:
        raise ValueError("the phases differ in length: send as many samples of each")
    if not len(waves[0]):
        raise ValueError("the block is empty: send at least one sample")
    return np.array(waves, dtype=np.float32)


def _decode_phase(phase: Any) -> Wave:
    if isinstance(phase, str):
        if len(phase) > MAX_SAMPLES * 16 / 3 + 3:
            raise ValueError(_TOO_LONG)
        try:
            return np.frombuffer(b64decode(phase, validate=True), dtype="<f4")
        except ValueError:
            raise ValueError("text must be base64 of little-endian float32 samples") from None
    if not isinstance(phase, list):
        raise ValueError("send a list of samples, or their base64 text")
    if len(phase) > MAX_SAMPLES:
        raise ValueError(_TOO_LONG)
    if not set(map(type, phase)) <= {float, int, type(None)}:
        raise ValueError("each sample must be a number or null")
    try:
        with np.errstate(over="ignore"):
            return np.array(phase, dtype=np.float32)
    except OverflowError:
        raise ValueError("a sample is too large to be a measurement") from None


_Phase = list[float | None] | str
Samples = Annotated[
    Any, PlainValidator(decode_samples, json_schema_input_type=_Phase | list[_Phase])
]
