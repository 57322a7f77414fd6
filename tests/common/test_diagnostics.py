"""A scan's diagnostics are reported once each, in order, and none is lost."""

from exact_grappa.common.diagnostics import ScanDiagnostics, note, warning


def test_each_is_reported_once_and_in_order():
    reported = []
    diagnostics = ScanDiagnostics(reported.append)
    first, remark, second = warning("b", "one"), note("c", "two"), warning("a", "three")
    diagnostics.extend([first, remark, first, second, remark])
    assert reported == [first, remark, second]
    assert (diagnostics.warnings, diagnostics.notes) == ([first, second], [remark])


def test_any_number_of_different_warnings_is_kept():
    diagnostics = ScanDiagnostics()
    diagnostics.extend(warning("odd", f"fault {number}") for number in range(500))
    assert len(diagnostics.warnings) == 500


def test_many_volumes_with_one_fault_share_a_warning_that_names_them():
    diagnostics = ScanDiagnostics()
    for index in range(6):
        diagnostics.add(warning("short", f"lacks {index} lines", f"slice {index}"))
    diagnostics.add(warning("empty", "is empty", "slice 9"))
    diagnostics.summarize_volumes()
    assert list(map(str, diagnostics.warnings)) == [
        "slice 0 lacks 0 lines",
        "slice 1 lacks 1 lines",
        "slice 2 lacks 2 lines",
        "slice 9 is empty",
        "slice 3 lacks 3 lines. Likewise, 3 in all: slice 3; slice 4; slice 5",
    ]
    assert diagnostics.warnings[-1].code == "short"
