"""Fuzz one parser with atheris: python -m tests.fuzz.fuzz {wire,header,chain,model} FOLDER [FLAG..]

FOLDER keeps the corpus and any finding. Further flags go to libFuzzer, such as -max_total_time=60.
"""

import copy
import os
import random
import resource
import sys
import warnings
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import atheris

ADDRESS_SPACE = 2**31
DEFAULTS = ["-max_total_time=240", "-timeout=20", "-rss_limit_mb=768", "-max_len=8192"]
TOKENS = [
    *("nan", "inf", "-1", "1e400", "1e11", "0", "35.9996", "4294967296", "99999999999999999999"),
    *("<!DOCTYPE a>", "&#0;", "&amp;", "<![CDATA[", "]]>", "<!--", "-->", ' xmlns="a"', "<a/>"),
    *('<?xml version="1.0" encoding="utf-16"?>', "<parallel>", "</parallel>", "<configuration/>"),
    *('<property name="maps" value="snr"/>', "<meta>", "</meta>", "<name/>", "<value/>"),
    *("<f2", ">f8", "<f16", "<c32", "|b1", "<u8", "|O", "True", "()", "(0,)", "[('a','<f4')]"),
]


def mutate_tree(data, most, seed):
    """Change an element, since most changes to bytes only make XML that is not well formed."""
    rng = random.Random(seed)
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError):
        root = None
    if root is None or rng.random() < 0.25:
        return atheris.Mutate(data, most)
    element, other = rng.choices(list(root.iter()), k=2)
    value = rng.choice(
        [*TOKENS, *other.attrib.values(), other.text or "", str(rng.randrange(9999))]
    )
    match rng.randrange(5):
        case 0:
            element.text = value
        case 1:
            element.set(rng.choice([*element.attrib, "name", "value"]), value)
        case 2:
            element.tag = other.tag
        case 3:
            element.insert(rng.randint(0, len(element)), copy.deepcopy(other))
        case _:
            element[:] = rng.sample(list(element), max(0, len(element) - rng.randrange(2)))
    return ElementTree.tostring(root)[:most]


def main(name, folder, *flags):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A large allocation then fails at once, even if its pages are never touched.
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    with atheris.instrument_imports(include=["exact_grappa", "ismrmrd.meta"]):
        from tests.fuzz.parsers import PARSERS, feed
    corpus = Path(folder) / name
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(PARSERS[name][1]()):
        (corpus / f"seed-{index}").write_bytes(seed)
    tokens = Path(folder) / "tokens"
    tokens.write_text("".join('"{}"\n'.format(token.replace('"', r"\"")) for token in TOKENS))
    warnings.simplefilter("error")
    own = [f"-dict={tokens}", f"-artifact_prefix={corpus}-", *DEFAULTS, *flags, str(corpus)]
    mutator = {"custom_mutator": mutate_tree} if name in ("header", "chain") else {}
    atheris.Setup([sys.argv[0], *own], partial(feed, name), **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
