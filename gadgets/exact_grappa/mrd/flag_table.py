"""Every flag and counter of a Siemens line and of an ISMRMRD acquisition, and what becomes of it.

A flag that is passed over in silence can spoil an image that still looks right. So each has one of
three statuses here, and one that is not understood gives a warning if a line of the image has it.
Whatever is absent from the table counts as not understood.

Siemens' names and meanings were compared with twixtools and with BART's twixread, their ISMRMRD
forms with siemens_to_ismrmrd, and the use of ISMRMRD's with Gadgetron. docs/reference/flags.md
lists the same for users, and tests/mrd/test_flag_table.py holds both to the installed libraries.
"""

from enum import Enum
from typing import NamedTuple

from exact_grappa.common.diagnostics import Diagnostic, warning


class Status(Enum):
    """What the reconstruction makes of a flag or a counter."""

    HANDLED = "handled"
    """It is acted on."""
    HARMLESS = "harmless"
    """It is ignored, since it says nothing about the samples or their place."""
    NOT_UNDERSTOOD = "not understood"
    """It is ignored, although it may matter."""


class Entry(NamedTuple):
    """The status of a flag or a counter, and what it says about a line."""

    status: Status
    meaning: str


def _handled(meaning: str) -> Entry:
    return Entry(Status.HANDLED, meaning)


def _harmless(meaning: str) -> Entry:
    return Entry(Status.HARMLESS, meaning)


def _not_understood(meaning: str) -> Entry:
    return Entry(Status.NOT_UNDERSTOOD, meaning)


UNLISTED = _not_understood("no meaning is published")

_LOOP_MARK = _harmless("marks the first or the last line of a loop")
_SET_ASIDE = _handled("not image data, and set aside")
_FREE_COUNTER = _handled("a free counter, which may tell images apart")
_PRIVATE = _not_understood("its meaning is private to the sequence")
_BLADE = _not_understood("part of a rotating blade, which is not Cartesian")
_REJECTED_HEARTBEAT = _not_understood("the scanner would drop the lines of a heartbeat")

SIEMENS_FLAGS = {
    "ACQEND": _handled("ends the measurement"),
    "RTFEEDBACK": _SET_ASIDE,
    "HPFEEDBACK": _SET_ASIDE,
    "ONLINE": _harmless("says when the scanner processes the line"),
    "OFFLINE": _harmless("says when the scanner processes the line"),
    "SYNCDATA": _handled("a packet without k-space, which is skipped"),
    "noname6": UNLISTED,
    "noname7": UNLISTED,
    "LASTSCANINCONCAT": _LOOP_MARK,
    "noname9": UNLISTED,
    "RAWDATACORRECTION": _handled("a switched gain, undone by each channel's factor"),
    "LASTSCANINMEAS": _LOOP_MARK,
    "SCANSCALEFACTOR": _not_understood("the line needs a scale factor of its own"),
    "2NDHADAMARPULSE": _not_understood("the second excitation of Hadamard-encoded slices"),
    "REFPHASESTABSCAN": _SET_ASIDE,
    "PHASESTABSCAN": _SET_ASIDE,
    "D3FFT": _harmless("tells the scanner to start a transform"),
    "SIGNREV": _handled("the samples have the opposite sign, and are negated"),
    "PHASEFFT": _harmless("tells the scanner to start a transform"),
    "SWAPPED": _not_understood("the phase and readout directions are swapped"),
    "POSTSHAREDLINE": _not_understood("the line is shared between images"),
    "PHASCOR": _handled("a phase-correction line"),
    "PATREFSCAN": _handled("a calibration line"),
    "PATREFANDIMASCAN": _handled("a calibration line that is also an imaging line"),
    "REFLECT": _handled("the readout runs backwards"),
    "NOISEADJSCAN": _handled("noise"),
    "SHARENOW": _not_understood("lines are shared between images"),
    "LASTMEASUREDLINE": _LOOP_MARK,
    "FIRSTSCANINSLICE": _LOOP_MARK,
    "LASTSCANINSLICE": _LOOP_MARK,
    "TREFFECTIVEBEGIN": _harmless("times a triggered scan"),
    "TREFFECTIVEEND": _harmless("times a triggered scan"),
    "REF_POSITION": _not_understood("the table moves during the scan"),
    "SLC_AVERAGED": _not_understood("slices are partly averaged"),
    "TAGFLAG1": _not_understood("belongs to an adjustment"),
    "CT_NORMALIZE": _not_understood("maps the coils for a scan with a moving table"),
    "SCAN_FIRST": _LOOP_MARK,
    "SCAN_LAST": _LOOP_MARK,
    "SLICE_ACCEL_REFSCAN": _handled("a single-band reference"),
    "SLICE_ACCEL_PHASCOR": _handled("the navigator of a single-band reference"),
    "FIRST_SCAN_IN_BLADE": _BLADE,
    "LAST_SCAN_IN_BLADE": _BLADE,
    "LAST_BLADE_IN_TR": _BLADE,
    "noname43": UNLISTED,
    "PACE": _not_understood("belongs to the tracking of motion"),
    "RETRO_LASTPHASE": _LOOP_MARK,
    "RETRO_ENDOFMEAS": _LOOP_MARK,
    "RETRO_REPEATTHISHEARTBEAT": _REJECTED_HEARTBEAT,
    "RETRO_REPEATPREVHEARTBEAT": _REJECTED_HEARTBEAT,
    "RETRO_ABORTSCANNOW": _not_understood("the gated scan was aborted"),
    "RETRO_LASTHEARTBEAT": _REJECTED_HEARTBEAT,
    "RETRO_DUMMYSCAN": _SET_ASIDE,
    "RETRO_ARRDETDISABLED": _harmless("the scanner does not look for arrhythmia"),
    "B1_CONTROLLOOP": _not_understood("serves the control of the transmit field"),
    "SKIP_ONLINE_PHASCOR": _not_understood("the scanner would not correct the line's phase"),
    "SKIP_REGRIDDING": _not_understood("the scanner would not regrid the line"),
    "MDH_VOP": _not_understood("serves the monitoring of the transmitted power"),
    "noname57": UNLISTED,
    "noname58": UNLISTED,
    "noname59": UNLISTED,
    "noname60": _SET_ASIDE,
    "WIP_1": _PRIVATE,
    "WIP_2": _PRIVATE,
    "WIP_3": _PRIVATE,
}
"""The 64 bits of a line's EvalInfoMask, from the lowest, by twixtools' names."""

_KY = _handled("the line's place along ky")
_KZ = _handled("the line's place along kz")
_AVERAGE = _handled("numbers the averages")
_VOLUME = _handled("tells volumes apart")
_SEGMENT = _handled("the segments make one volume")

SIEMENS_COUNTERS = {
    "Lin": _KY,
    "Ave": _AVERAGE,
    "Sli": _VOLUME,
    "Par": _KZ,
    "Eco": _VOLUME,
    "Phs": _VOLUME,
    "Rep": _VOLUME,
    "Set": _VOLUME,
    "Seg": _SEGMENT,
    "Ida": _FREE_COUNTER,
    "Idb": _FREE_COUNTER,
    "Idc": _FREE_COUNTER,
    "Idd": _FREE_COUNTER,
    "Ide": _FREE_COUNTER,
}
FREE_COUNTERS = tuple(name for name, entry in SIEMENS_COUNTERS.items() if entry is _FREE_COUNTER)
"""The counters that a Siemens sequence may use as it likes. In ISMRMRD they are user[0] to [4]."""

_LOOPS = (
    *("ENCODE_STEP1", "ENCODE_STEP2", "AVERAGE", "SLICE", "CONTRAST"),
    *("PHASE", "REPETITION", "SET", "SEGMENT"),
)

ISMRMRD_FLAGS = {
    **{f"{end}_IN_{loop}": _LOOP_MARK for loop in _LOOPS for end in ("FIRST", "LAST")},
    "IS_NOISE_MEASUREMENT": SIEMENS_FLAGS["NOISEADJSCAN"],
    "IS_PARALLEL_CALIBRATION": SIEMENS_FLAGS["PATREFSCAN"],
    "IS_PARALLEL_CALIBRATION_AND_IMAGING": SIEMENS_FLAGS["PATREFANDIMASCAN"],
    "IS_REVERSE": SIEMENS_FLAGS["REFLECT"],
    "IS_NAVIGATION_DATA": _SET_ASIDE,
    "IS_PHASECORR_DATA": SIEMENS_FLAGS["PHASCOR"],
    "LAST_IN_MEASUREMENT": _LOOP_MARK,
    "IS_HPFEEDBACK_DATA": _SET_ASIDE,
    "IS_DUMMYSCAN_DATA": _SET_ASIDE,
    "IS_RTFEEDBACK_DATA": _SET_ASIDE,
    "IS_SURFACECOILCORRECTIONSCAN_DATA": _handled("set aside, unless it fills a gap in its volume"),
    "IS_PHASE_STABILIZATION_REFERENCE": _SET_ASIDE,
    "IS_PHASE_STABILIZATION": _SET_ASIDE,
    **{f"flag {number}": UNLISTED for number in range(32, 53)},
    **{f"COMPRESSION{n}": _not_understood("the samples are compressed") for n in range(1, 5)},
    **{f"USER{n}": _PRIVATE for n in range(1, 9)},
}
"""The 64 bits of an acquisition's flags, from the lowest, by ISMRMRD's names without `ACQ_`."""

ISMRMRD_COUNTERS = {
    "kspace_encode_step_1": _KY,
    "kspace_encode_step_2": _KZ,
    "average": _AVERAGE,
    "slice": _VOLUME,
    "contrast": _VOLUME,
    "phase": _VOLUME,
    "repetition": _VOLUME,
    "set": _VOLUME,
    "segment": _SEGMENT,
    **{f"user[{index}]": _PRIVATE for index in range(len(FREE_COUNTERS))},
    "user[5]": _handled("in a Siemens scan, the centre of ky"),
    "user[6]": _handled("in a Siemens scan, the centre of kz"),
    "user[7]": _PRIVATE,
}
"""The counters in an acquisition's `idx`, in their stored order."""

CONVERTED_SIEMENS_COUNTERS = ISMRMRD_COUNTERS | {
    f"user[{index}]": _FREE_COUNTER for index in range(len(FREE_COUNTERS))
}
"""The same in a scan from Siemens, where the converter has given the first user counters a use."""


def not_understood_warning(kind: str, name: str, entry: Entry) -> Diagnostic:
    """Return the warning for a flag or a counter. `kind` is a phrase such as "Siemens' flag"."""
    text = (
        f"lines of the image have {kind} {name} ({entry.meaning}), which is not understood; they "
        "are reconstructed as if they did not, so check the image"
    )
    return warning("label-not-understood", text)
