"""What an ISMRMRD header says that only exports need: the exam, the scanner and the sequence.

A result may have no header, and converters leave elements empty or write NaN into them. None of
that may stop an export, so whatever is absent or unusable reads as empty here.
"""

import math
from contextlib import suppress
from xml.etree.ElementTree import Element

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals
from exact_grappa.mrd.header import HEADER_LABEL, LARGEST_NUMBER, Encoding, parse_header
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml


class ScanDetails:
    """Looks up the elements of a header by their path, such as "sequenceParameters/TR".

    Attributes:
        encoding: The first `encoding` section, or None if there is no usable one.
    """

    def __init__(self, xml: bytes) -> None:
        self._root = Element("ismrmrdHeader")
        self.encoding: Encoding | None = None
        with suppress(ExactGrappaError):
            self._root = parse_xml(clean_xml(xml, HEADER_LABEL), HEADER_LABEL)
            self.encoding = next(iter(parse_header(xml).encodings), None)

    def text(self, path: str) -> str:
        """Return the text of an element, which is empty if the element is absent."""
        return self._root.findtext(path, "").strip()

    def positive(self, path: str, index: int = 0) -> float | None:
        """Return a number, or None unless it is above 0. `index` picks one of repeated elements."""
        number = _number(self.text(f"{path}[{index + 1}]"))
        return number if number > 0 else None

    @property
    def vendor(self) -> str:
        """The scanner's maker, as the header spells it."""
        return self.text("acquisitionSystemInformation/systemVendor")

    @property
    def tr_ms(self) -> float | None:
        """The sequence's repetition time, which need not be the time between volumes."""
        return self.positive("sequenceParameters/TR")

    def te_ms(self, contrast: int) -> float | None:
        """Return the echo time of the images that have this `contrast` counter."""
        return self.positive("sequenceParameters/TE", contrast)

    @property
    def flip_angle_deg(self) -> float | None:
        """The sequence's first flip angle."""
        return self.positive("sequenceParameters/flipAngle_deg")

    @property
    def field_strength_t(self) -> float | None:
        """The strength of the main field, in tesla."""
        return self.positive("acquisitionSystemInformation/systemFieldStrength_T")

    @property
    def frequency_mhz(self) -> float | None:
        """The resonance frequency of protons."""
        hertz = self.positive("experimentalConditions/H1resonanceFrequency_Hz")
        return hertz / 1e6 if hertz else None

    @property
    def acquisition_type(self) -> str:
        """Either "2D" or "3D", as DICOM and BIDS spell it. It is empty without an encoding."""
        if self.encoding is None:
            return ""
        return "2D" if self.encoding.is_2d else "3D"

    @property
    def table_offset(self) -> Reals:
        """Where the isocentre lay in the exam's patient coordinates: (left, posterior, head) in mm.

        A line's `position` counts from the isocentre, so the two add up to its place in the
        patient. siemens_to_ismrmrd formed this very sum until its commit 6bf0ca0, which put the
        offset into the header instead. A line's own `patient_table_position` is of no use here:
        Siemens counts it from the table's home position, and not in mm.
        """
        path = "measurementInformation/relativeTablePosition"
        return np.array([_number(self.text(f"{path}/{axis}")) for axis in "xyz"])


def _number(text: str) -> float:
    """Return the number in a text, or 0 if it has no usable one."""
    with suppress(ValueError):
        number = float(text)
        if math.isfinite(number) and abs(number) < LARGEST_NUMBER:
            return number
    return 0.0
