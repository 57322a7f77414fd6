"""The manual's examples give the results that it states, and its links and paths lead somewhere."""

import re
import shlex
import shutil
import subprocess
import sys
from decimal import Decimal
from glob import glob

import numpy as np
import pytest

import exact_grappa
from exact_grappa.hosts.registry import GADGETS
from tests.support.array_files import fastmri_header, write_fastmri, zero_filled
from tests.support.commands import call, small_scan, volumes
from tests.support.running import ROOT
from tests.support.scans import make_2d
from tests.support.siemens import adjustment, as_siemens, measurement
from tests.support.twix import write_dat

PACKAGE = ROOT / "gadgets/exact_grappa"
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
DECIMAL = r"-?\d+\.\d+"
TESTED_ELSEWHERE = r" (serve|listen|send|install-chains|experiments|plan|--scheduler)\b"
"""These need a peer or take long, so only their options are checked here."""


def each_of(pages):
    return pytest.mark.parametrize("page", list(pages), ids=lambda page: page.name)


def examples(page):
    return re.findall(r"^ *```(python|console)\n(.*?)^ *```", page.read_text(), re.M | re.S)


def agrees(printed, stated):
    """`...` stands for anything. A decimal's last digit may round the other way."""
    parts = re.split(rf"(\.\.\.|{DECIMAL})", stated.strip())
    pattern = "".join(
        re.escape(part) if index % 2 == 0 else ".*?" if part == "..." else f"({DECIMAL})"
        for index, part in enumerate(parts)
    )
    match = re.fullmatch(pattern, printed.strip(), re.S)
    numbers = [Decimal(part) for part in parts[1::2] if part != "..."]
    return bool(match) and all(
        abs(Decimal(seen) - number) <= Decimal(10) ** number.as_tuple().exponent
        for seen, number in zip(match.groups(), numbers, strict=True)
    )


def run_python(code, names, capsys):
    """Return what each `print` gives, paired with its comment."""
    stated = re.findall(r"^ *print\(.*\)  # (.*)$", code, re.M)
    assert len(stated) == code.count("print("), "a print does not state its output"
    exec(code, names)
    return list(zip(capsys.readouterr().out.splitlines(), stated, strict=True))


def run_console(text):
    """Yield what each command prints, paired with the lines below it."""
    for command, stated in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
        program, *arguments = shlex.split(command)
        assert program == "exact-grappa"
        done = call(*arguments)
        assert done.returncode == 0, done.stderr
        yield done.stdout, stated


@each_of(filter(examples, PAGES))
def test_examples_give_their_stated_results(page, tmp_path, monkeypatch, capsys):
    if "from dipy" in page.read_text():
        pytest.importorskip("dipy", reason="DIPY is no dependency; `pip install dipy` runs this")
    monkeypatch.chdir(tmp_path)
    names, results = {}, []
    for language, code in examples(page):
        results += run_python(code, names, capsys) if language == "python" else run_console(code)
    assert results
    assert [pair for pair in results if not agrees(*pair)] == []


def shell_commands(page):
    blocks = re.findall(r"^ *```sh\n(.*?)^ *```", page.read_text(), re.M | re.S)
    return re.findall(r"^ *(exact-grappa [^#&\n]*)", "".join(blocks), re.M)


def write_a_users_files(folder):
    """Write small stand-ins for the files that the examples take as given."""
    (folder / "raw").mkdir()
    shutil.copy(ROOT / "tests/released/result_1.h5", folder / "result.h5")
    for name in ("scan.h5", "raw/a.h5", "raw/b.h5"):
        small_scan(matrix=(8, 16, 8)).write(folder / name)
    small_scan(matrix=(8, 16, 1), repetitions=8).write(folder / "series.h5")
    siemens = as_siemens(make_2d())
    write_dat(folder / "scan.dat", adjustment(siemens), measurement(siemens))
    full = zero_filled(make_2d((1, 28, 32), (1, 1))).transpose(1, 0, 3, 2)
    write_fastmri(folder / "brain.h5", full, fastmri_header(0))
    np.save(folder / "kspace.npy", zero_filled(make_2d((1, 48, 32), acs=(1, 13)))[:, 0])


@each_of(filter(shell_commands, PAGES))
def test_shell_commands_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_a_users_files(tmp_path)
    for command in shell_commands(page):
        words = [name for word in shlex.split(command)[1:] for name in sorted(glob(word)) or [word]]
        if re.search(TESTED_ELSEWHERE, command):
            words.append("--help")  # An unknown option fails even so.
        elif words[0] in ("simulate", "replay"):
            words.append("--force")
        elif words[0] == "verify":
            words.append("--replicas=10")
        done = call(*words)
        assert done.returncode == 0, (command, done.stderr)
    if page.name == "README.md":
        for way in ("scan", "brain", "array"):
            assert volumes(tmp_path / f"{way}_g.h5")[20].std() > 1e-3
            assert "Mean g" in (tmp_path / f"{way}_g.html").read_text()


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("g 1.26 of 8 in 3.0 s", True),
        ("g 1.25 of 8 in 12 s", True),
        ("g 1.28 of 8 in 3.0 s", False),
        ("g -1.26 of 8 in 3.0 s", False),
        ("g nan of 8 in 3.0 s", False),
        ("g 1.26 of 9 in 3.0 s", False),
        ("g 1.26 of 8 in 3.0 s\nmore", False),
    ],
)
def test_a_wrong_result_is_noticed(printed, expected):
    assert agrees(printed, "g 1.26 of 8 in ... s") is expected


def links(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / name).resolve() if name else page, anchor


@each_of(PAGES)
def test_links(page):
    for target, anchor in links(page):
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings}


def test_the_readme_lists_every_page():
    readme, *manual = PAGES
    assert set(manual) <= {target for target, _ in links(readme)}


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: exact_grappa\.(\w+)", (DOCS / "reference/api.md").read_text(), re.M)
    assert set(listed) == set(exact_grappa.__all__) - {"__version__", *GADGETS}


def test_the_site_asks_no_other_host_for_anything(tmp_path):
    pytest.importorskip("mkdocs", reason="`make docs` installs it")
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    pages = "".join(page.read_text() for page in tmp_path.rglob("*.html"))
    assert 'id="exact_grappa.fit"' in pages
    assert not re.findall(r"""<(?!a )\w+ [^>]*(?:src|href)=["'](?:https?:)?//""", pages)


def test_the_citation_names_this_version():
    assert f"\nversion: {exact_grappa.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_pages_named_in_the_source_exist():
    patterns = ["gadgets/**/*.py", "benchmarks/*.py", "recon_chains/*", "Dockerfile*", "*.yml"]
    texts = (path.read_text() for pattern in patterns for path in ROOT.glob(pattern))
    named = {name for text in texts for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_source_files_named_in_the_manual_exist():
    text = "\n".join(page.read_text() for page in PAGES)
    named = set(re.findall(r"\btests/[\w/.]*\w|\b\w+/[\w/]+\.py\b", text))
    named |= set(re.findall(r"`([\w/]+/)`", (ROOT / "docs/method/code-path.md").read_text()))
    assert "assembly/assemble.py" in named
    assert [name for name in named if not any((at / name).exists() for at in (ROOT, PACKAGE))] == []
