"""Fill the template `page.html` from a result. This is the report's last step.

The style sheet, the script and the voxels are all embedded, so the page needs no network and no
other file. Text from the result is escaped, since a header can hold anything.
"""

from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.volumes import attribute_values, result_volumes
from exact_grappa.tools.report import tables
from exact_grappa.tools.report.pixels import pictured_volumes
from exact_grappa.tools.report.remarks import page_notes, page_warnings
from exact_grappa.tools.report.viewer_data import viewer_data
from exact_grappa.version import VERSION


def render_report(result: StoredResult) -> str:
    """Return the HTML of a page with a result's images, maps, figures, settings and warnings.

    Raises:
        ExactGrappaError: This package did not make the result, or the result is damaged.
    """
    volumes = result_volumes(result)
    pictured = pictured_volumes(volumes)
    data = viewer_data(pictured)
    skips_voxels = any(entry["thinned"] for entry in data["volumes"])

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string(_packaged_text("page.html"))
    return template.render(
        style=_packaged_text("page.css"),
        script=_packaged_text("viewer.js"),
        version=VERSION,
        titles=[volume.title for volume in pictured],
        data=data,
        figures=[tables.figure_rows(volume) for volume in volumes],
        sampling=tables.sampling_rows(volumes),
        rings=tables.ring_rows(volumes[0]),
        rings_differ=len(attribute_values(volumes, tables.RINGS_ATTRIBUTE)) > 1,
        settings=tables.setting_rows(volumes, result.xml),
        warnings=page_warnings(result),
        notes=page_notes(volumes, pictured, skips_voxels),
    )


def _packaged_text(file_name: str) -> str:
    return (files(__package__) / file_name).read_text("utf-8")
