"""Which Windows code page a file that is not Unicode was most likely saved in.

A reading costs about the number of bits needed to write it in its language, so the cheapest is the likeliest.
General detectors such as charset-normalizer need more text than our files have: they read "T (°C)" as Korean.
"""

import re
from collections import Counter
from functools import cache
from typing import NamedTuple

RARE_BITS = 24  # the cost of a character that the language seldom uses
ODD_NEIGHBOUR_BITS = 8  # and of one beside characters that it seldom meets
SIGNS = "°µ²³·±×§€‰–—‘’“”„«»…©®\xa0"
SAMPLE_LENGTH = 100_000


class CodePage(NamedTuple):
    name: str
    language: str
    prior_bits: float  # the cost of choosing this page at all
    letter_bits: float  # the cost of one of its everyday letters
    letters: tuple[tuple[int, int], ...]  # ranges of codes in everyday use
    odd_neighbours: str  # what this language's text seldom holds


_LATIN_RUN = r"(?<=[^\x00-\x7f]{2})[^\x00-\x7f]|(?<=[^\x00-\x7f])[À-Þ]"
_BESIDE_LATIN = r"(?<=[A-Za-z])[\u0400-\u04ff\u4e00-\ud7a3]|[\u0400-\u04ff\u4e00-\ud7a3](?=[A-Za-z])"
_WESTERN = ((0x9C, 0x9C), (0xA1, 0xA1), (0xBA, 0xBA), (0xBF, 0xCF), (0xD1, 0xDC), (0xDF, 0xEF), (0xF1, 0xFC))
_CENTRAL = ((0x8A, 0x9F), (0xA3, 0xA3), (0xB3, 0xB3), (0xB9, 0xBA), (0xBE, 0xBF), (0xC1, 0xFE))
CODE_PAGES = (
    CodePage("cp1252", "Western European", 0, 6, _WESTERN, _LATIN_RUN),
    CodePage("cp949", "Korean", 0, 10, ((0xA1A1, 0xA2E7), (0xA5A1, 0xA7EF), (0xB0A1, 0xC8FE)), _BESIDE_LATIN),
    CodePage("cp1250", "Central European", 5, 6, _CENTRAL, _LATIN_RUN),
    CodePage("cp1251", "Cyrillic", 5, 5.5, ((0xA8, 0xA8), (0xB8, 0xB8), (0xC0, 0xFF)), _BESIDE_LATIN + "|\\B[А-Я]"),
    CodePage("cp932", "Japanese", 5, 11, ((0x8140, 0x83D6), (0x889F, 0x9872)), _BESIDE_LATIN),
    CodePage("cp936", "Chinese", 5, 12, ((0xA1A1, 0xA3FE), (0xB0A1, 0xD7F9)), _BESIDE_LATIN),
)


class Reading(NamedTuple):
    bits: float
    page: CodePage
    text: str


def readings(data: bytes) -> list[Reading]:
    """Every code page's reading of the bytes, the likeliest first."""
    found = []
    for page in CODE_PAGES:
        try:
            text = data.decode(page.name)
        except UnicodeDecodeError:
            continue
        found.append(Reading(_bits(text, page), page, text))
    return sorted(found, key=lambda reading: reading.bits)


@cache
def is_usual(character: str, page: CodePage) -> bool:
    if character.isascii() or character in SIGNS:
        return True
    code = character.encode(page.name, "replace")
    # Korean and Chinese put their rarest characters between the rows of the common ones.
    if page.name in ("cp949", "cp936") and code[-1] < 0xA1:
        return False
    return any(low <= int.from_bytes(code) <= high for low, high in page.letters)


def _bits(text: str, page: CodePage) -> float:
    sample = "\n".join(line for line in text.split("\n") if not line.isascii())[:SAMPLE_LENGTH]
    letters = sum(
        count * (page.letter_bits if is_usual(character, page) else RARE_BITS)
        for character, count in Counter(sample).items()
        if not character.isascii()
    )
    return page.prior_bits + letters + ODD_NEIGHBOUR_BITS * len(re.findall(page.odd_neighbours, sample))
