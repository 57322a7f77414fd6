"""`exact-grappa report`: one self-contained HTML page about a result file.

`volumes` matches each volume's image with its maps. From those volumes, `viewer_data` and `pixels`
prepare the pictures, `tables` the figures and settings, and `remarks` the warnings and notes.
`page` puts everything into the template `page.html`, and `viewer.js` draws the pictures in the
browser.
"""

from exact_grappa.tools.report.page import render_report

__all__ = ["render_report"]
