"""The examples of the manual: find them, run them, and compare or rewrite their output.

An example is a `python` block. Two things may follow it, in this order:

- a `text` block, which holds what it prints;
- an HTML comment that starts with "check", which holds asserts that the reader doesn't see.

tests/test_manual.py runs every example. To write the `text` blocks anew:

    python docs/examples.py                    # every page
    python docs/examples.py docs/tutorial.md   # one page
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n<!-- check\n(?P<check>.*?)^-->\n)?",
    re.M | re.S,
)
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# A value with its bar, as the library's tables print them or with a "±" between.
BARRED = re.compile(rf"({NUMBER})(?: +± +| +(?=\d\.\de[-+]\d+\b))({NUMBER})")
BAR_FACTOR = 4  # by which a bar may differ with the ranks, or with the version of Gmsh
NOISE = 1e-5  # the relative difference that is allowed in a number with no bar


def examples(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def pages():
    every = *sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))
    return [page for page in every if examples(page)]


def copy_meshes(folder):
    for file in (*ROOT.glob("demos/*.msh"), *ROOT.glob("docs/*.inp")):
        shutil.copy(file, folder)


def run(page):
    """Run a page's examples as one script, with their checks. Yield each with what it printed."""
    names = {}
    for example in examples(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), names)
        exec(compile(example["check"] or "", f"a check of {page}", "exec"), names)
        yield example, printed.getvalue()


def last_digit(number):
    return 10.0 ** Decimal(number).as_tuple().exponent


def agree(shown, printed):
    """Whether two outputs have the same words, and the same numbers but for their noise."""
    (words, barred, plain), (new_words, new_barred, new_plain) = map(_parts, (shown, printed))
    if words != new_words:
        return False
    largest = max((abs(float(value)) for value, _ in barred), default=0)
    for (old, old_bar), (new, new_bar) in zip(barred, new_barred, strict=True):
        small, large = sorted([float(old_bar), float(new_bar)])
        # A table prints a value to the first digit of its bar, so rounding adds half a bar.
        if abs(float(old) - float(new)) > 1.5 * (small + large):
            return False
        if large > BAR_FACTOR * small + NOISE * largest:
            return False
    return all(
        abs(float(old) - float(new))
        <= max(1.01 * min(last_digit(old), last_digit(new)), NOISE * abs(float(old)))
        for old, new in zip(plain, new_plain, strict=True)
    )


def _parts(text):
    rest = BARRED.sub("±", text)
    return re.sub(NUMBER, " # ", rest).split(), BARRED.findall(text), re.findall(NUMBER, rest)


def rewrite(page):
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        copy_meshes(folder)
        results = list(run(page))
    for example, printed in reversed(results):
        if example["output"] is not None:
            start, end = example.span("output")
            text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        print(page.name, flush=True)
        rewrite(page)
