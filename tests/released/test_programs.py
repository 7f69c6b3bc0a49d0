"""Programs written against a release keep working. They are never edited: mend the package."""

from hashlib import sha256
from pathlib import Path

import pytest

import pl_wirecut as wc
from tests.test_examples import as_a_user_would  # noqa: F401

HERE = Path(__file__).parent
DIGESTS = {
    "0.1.0": "2fb41f12253e4a2644f17dfcd9943e1ad46eda599ba7793c4099ff9f1802a6bb",
    "0.2.0": "f2ba059272963851cf0798958fc00dfe861cec94e8812d7321ef3a92f9397a25",
}
PROGRAMS = sorted(path.relative_to(HERE) for path in HERE.glob("*/*.txt"))


@pytest.mark.parametrize("release", DIGESTS)
def test_the_programs_are_as_released(release):
    text = "".join(path.read_text("utf-8") for path in sorted((HERE / release).glob("*.txt")))
    assert sha256(text.encode()).hexdigest() == DIGESTS[release]


@pytest.mark.parametrize("program", PROGRAMS, ids=str)
def test_program(program):
    namespace = {"__name__": program.stem}
    exec(compile((HERE / program).read_text("utf-8"), program, "exec"), namespace)
    assert namespace["wc"] is wc
