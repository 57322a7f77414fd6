"""The label by which Siemens' OpenRecon knows the server's Docker image.

The label tells the scanner where the server listens, which data to send it, and which settings to
offer on the console. Its form is that of OpenRecon's schema 1.1.0. `make openrecon` runs this
module inside the server image, so the label has the version of the package that is installed there.
See docs/how-to/docker.md.
"""

import base64
import json
import re
from typing import Any

from exact_grappa.hosts.network.limits import MEBIBYTE, Limits
from exact_grappa.version import VERSION

LABEL_NAME = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
"""The label's key. The number is the schema's version, and not the package's."""
_APPLICATION = "ExactGrappa"
"""The name on the console. It becomes part of file names, so it has letters only."""
_RESEARCH_ONLY = "Research software, not a medical device. Not for diagnosis."


def _choice(name: str, title: str, explanation: str, options: dict[str, str]) -> dict[str, Any]:
    """Describe one menu of the console.

    Args:
        name: The parameter's name in the scanner's JSON. OpenRecon allows only letters and digits,
            so a setting with an underscore in its name cannot be offered.
        title: The menu's name on the console.
        explanation: The menu's tooltip.
        options: What the console shows for each value that it can send. The first is the default.
    """
    return {
        "id": name,
        "type": "choice",
        "label": {"en": title},
        "information": {"en": explanation},
        "values": [{"id": value, "name": {"en": shown}} for value, shown in options.items()],
        "default": next(iter(options)),
    }


def _console_parameters() -> list[dict[str, Any]]:
    """Return the console's settings.

    All are menus: a typing error in free text would show only once the scan had started, and
    OpenRecon's numbers have steps of 0.1, which is too coarse for the regularization.
    """
    return [
        _choice(
            "config",
            "Output",
            "The chain that the server runs.",
            {"exact_grappa_scanner": "Image and maps"},
        ),
        _choice(
            "maps",
            "Maps",
            "The maps to send with the image. A pixel value of 100 is g = 1.",
            {
                "gfactor,noise": "g, noise",
                "gfactor": "g",
                "gfactor,noise,snr": "g, noise, SNR",
            },
        ),
        _choice(
            "combine",
            "Coil combination",
            "The noise of a sum of squares follows the maps only where the SNR is high.",
            {"walsh": "Adaptive (Walsh)", "sos": "Sum of squares"},
        ),
        _choice(
            "regularization",
            "Regularization",
            "More lowers the noise and adds aliasing. Automatic follows the SNR across k-space.",
            {"auto": "Automatic", "0.0001": "0.0001", "0.001": "0.001", "0.01": "0.01"},
        ),
        _choice(
            "filter",
            "k-space filter",
            "A window on k-space. The maps are those of the filtered image.",
            {"off": "Off", "tukey:0.3": "Tukey, outer 30 %", "hann": "Hann"},
        ),
    ]


def _general(version: str) -> dict[str, Any]:
    """Return what the scanner shows about the application."""
    return {
        "id": _APPLICATION,
        "name": {"en": _APPLICATION},
        "version": version,
        "vendor": "ExactGrappaContributors",
        "information": {"en": "GRAPPA reconstruction with exact g-factor and noise maps."},
        # The schema demands every field. Those that only a medical device has are left empty.
        "regulatory_information": {
            "device_trade_name": _APPLICATION,
            "production_identifier": version,
            "material_number": f"{_APPLICATION}_{version}",
            "safety_advices": _RESEARCH_ONLY,
            "special_operating_instructions": "Check the maps on a phantom before the first study.",
            "additional_relevant_information": "",
            "manufacturer_address": "",
            "made_in": "",
            "manufacture_date": "",
            "gtin": "",
            "udi": "",
        },
    }


def _reconstruction() -> dict[str, Any]:
    """Return what the server needs of the scanner."""
    return {
        "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
        "port": 9002,
        "emitter": "raw",
        # Finished slices. The scanner would process complex ones further, and so change the maps.
        "injector": "image",
        # The adjustment holds the noise measurement, which must still describe the scan's channels.
        "can_process_adjustment_data": True,
        "channel_compression": {"require_state": "off"},
        "require_readout_filter_off": True,
        "can_use_gpu": False,
        "min_count_required_cpu_cores": 2,
        # In MiB: the most k-space that `serve` holds of a scan, and as much again to work in.
        "min_required_memory": 2 * Limits().buffer_bytes // MEBIBYTE,
        "content_qualification_type": "RESEARCH",
    }


def docker_label(version: str = VERSION) -> str:
    """Return the label as `docker build --label` takes it: its key, `=`, and JSON in base 64.

    Raises:
        ValueError: The version is not of a form that a scanner accepts, such as 1.2.0rc1.
    """
    if not re.fullmatch(r"\d+\.\d+\.\d+", version):
        raise ValueError(f"OpenRecon needs a version of three numbers, and this is {version}")
    document = {
        "general": _general(version),
        "reconstruction": _reconstruction(),
        "parameters": _console_parameters(),
    }
    return f"{LABEL_NAME}={base64.b64encode(json.dumps(document).encode()).decode()}"


if __name__ == "__main__":
    print(docker_label())
