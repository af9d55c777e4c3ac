"""Which legacy code page some text is in, from how likely each reading is as words.

A table has only a few short labels to go by. Detectors that are made for prose, such as charset-normalizer,
then take Japanese for Korean, and KOI8-R for Thai. Here each reading has a cost, which is minus its log
probability under the frequencies of its script's letters.
"""

import math
import re
import unicodedata
from contextlib import suppress
from itertools import pairwise

WESTERN = "cp1252"

# The letters of each alphabet, the most frequent first.
_CYRILLIC = "оеаинтсрвлкмдпуяыьгзбчйхжшіюцщэфъёїєґ"
_ALPHABETS = {
    WESTERN: "éüäöèàáóíñçãåøêúßâôæõîûëïùìòœðþ",
    "cp1251": _CYRILLIC,
    "koi8-u": _CYRILLIC,  # KOI8-R, with Ukrainian's letters
    "cp866": _CYRILLIC,
    "cp1253": "αοιετνρκσπμςλυηίάέόδγήύχωθφώβξζψϊ",
    "cp1255": "יוהלמאתרבשנםעדחקפכסטגןצזךףץ",
    "cp1256": "اليمونرتةبعدسفهقكأحجصطشإىخزضثئذغءظآؤ",
    "cp874": "านรกอ่เงมัยว้ลิีดทสตะปบคหแพขจไุชใ์ู็โืึำผศถณธซษญภฐฟฉฝ",
}
# For each page of two bytes a character, the codes that its standard gives to the characters in daily use.
_COMMON = {
    "cp932": (0x889F, 0x9872),
    "euc_jp": (0xB0A1, 0xCFD3),
    "gb18030": (0xB0A1, 0xD7F9),
    "cp949": (0xB0A1, 0xC8FE),
    "cp950": (0xA440, 0xC67E),
}
_RARITY = {"euc_jp": 4.0}  # of the page itself
_USUAL_FINALS = (0, 1, 4, 8, 16, 17, 21)  # of Korean syllables: none, k, n, l, m, p and ng

_ASCII, _KANA, _SIGN, _HANGUL, _IDEOGRAPH, _RARE = 3.0, 4.5, 6.0, 6.5, 7.5, 14.0
_CAPITALS, _MIXED = 1.5, 6.0
_WORD = re.compile(rb"[\x40-\xff]+")
_MOST_WORDS = 300


def costs(sample: bytes) -> dict[str, float]:
    """The cost of each code page in which the sample can be read, the likeliest first."""
    words = [word for word in dict.fromkeys(_WORD.findall(sample)) if not word.isascii()][:_MOST_WORDS]
    found = {}
    for page in (*_ALPHABETS, *_COMMON):
        with suppress(UnicodeError):
            sample.decode(page)
            texts = (word[:200].decode(page, errors="ignore") for word in words)
            found[page] = _RARITY.get(page, 0) + sum(_word_cost(text, page) for text in texts)
    return dict(sorted(found.items(), key=lambda pair: pair[1]))


def _word_cost(word: str, page: str) -> float:
    cost = sum(_letter_cost(letter, page) for letter in word)
    if word.isupper():
        cost += _CAPITALS
    elif word[1:] != word[1:].lower():
        cost += _MIXED
    for first, second in pairwise(word):
        if page == WESTERN:
            cost += _MIXED / 2 * (not first.isascii() and not second.isascii())
        else:
            cost += _MIXED * (first.isascii() != second.isascii() and (first + second).isalpha())
    return cost


def _letter_cost(letter: str, page: str) -> float:
    if letter.isascii():
        return _ASCII if letter.isalpha() else _SIGN
    if page in _COMMON:
        return _wide_cost(letter, page)
    if (rank := _ALPHABETS[page].find(letter.lower())) >= 0:
        scale = len(_ALPHABETS[page]) / 3
        return math.log(scale) + (rank + 0.5) / scale
    return _SIGN if letter in "€£¥№«»–—’“”°\u00a0" else _RARE - 4


def _wide_cost(letter: str, page: str) -> float:
    name, encoded = unicodedata.name(letter, ""), letter.encode(page, errors="replace")
    if page in ("cp932", "euc_jp") and name.startswith(("HIRAGANA", "KATAKANA")):
        return _KANA
    if name.startswith("HALFWIDTH"):
        return _KANA + 0.5
    if name.startswith(("FULLWIDTH", "IDEOGRAPHIC")):
        return _IDEOGRAPH
    first, last = _COMMON[page]
    is_extension = page in ("gb18030", "cp949") and encoded[-1] < 0xA1
    if is_extension or not first <= int.from_bytes(encoded) <= last:
        return _RARE
    if page == "cp949":
        return _HANGUL if (ord(letter) - ord("가")) % 28 in _USUAL_FINALS else _RARE - 4
    return _IDEOGRAPH
