"""Puts this thread in the floating-point modes that other libraries leave behind."""

import ctypes
import platform
import sys
from contextlib import contextmanager

import pytest

# Bits of the SSE control register, which glibc keeps in the last of fenv_t's eight words.
MODES = {"daz": 0x40, "ftz": 0x8000, "fast-math": 0x8040, "down": 0x2000, "up": 0x4000, "to-zero": 0x6000}
_ALL = 0xE040

each_mode = pytest.mark.parametrize("mode", MODES)


def _environment():
    if not (sys.platform == "linux" and platform.machine() == "x86_64"):
        pytest.skip("sets the mode through the registers of x86-64")
    words = (ctypes.c_uint32 * 8)()
    ctypes.CDLL(None).fegetenv(words)
    return words


@contextmanager
def _on_windows(mode):
    control, mask = ctypes.CDLL("ucrtbase")._controlfp, 0x0300_0300
    flushing = {"fast-math": 1 << 24, "daz": 2 << 24, "ftz": 3 << 24}
    bits = {**flushing, "down": 0x100, "up": 0x200, "to-zero": 0x300}[mode]
    control(bits, mask)
    try:
        yield
        assert control(0, 0) & mask == bits
    finally:
        control(0, mask)


def float_mode(mode):
    """Runs a block in one of `MODES`, and checks that the block leaves the thread in it."""
    return _on_windows(mode) if sys.platform == "win32" else _on_linux(mode)


@contextmanager
def _on_linux(mode):
    saved, changed = _environment(), _environment()
    changed[7] |= MODES[mode]
    ctypes.CDLL(None).fesetenv(changed)
    try:
        yield
        assert _environment()[7] & _ALL == MODES[mode]
    finally:
        ctypes.CDLL(None).fesetenv(saved)
