"""Any text as LaTeX that pdflatex compiles with no package, and how wide it will be."""

import re
import unicodedata

SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, a bare bracket opens an optional argument
    "]": "{]}",
    "*": "{*}",
    "`": "{`}",  # after ! or ?, a bare one makes a ligature
    **{"–": "--", "—": "---", "−": "$-$", "‘": "{`}", "’": "'", "“": "{``}", "”": "''"},
    **{"°": r"$^\circ$", "ς": r"$\varsigma$", "ο": "o"},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),  # TeX has no commands for these
}
LETTERS = dict(zip("ßøØæÆœŒłŁı", "ss o O ae AE oe OE l L i".split(), strict=True))  # noqa: SIM905
SYMBOLS = {
    **{"∂": "partial", "∇": "nabla", "∆": "Delta", "∞": "infty", "×": "times", "·": "cdot"},
    **{"±": "pm", "≈": "approx", "≤": "leq", "≥": "geq", "≠": "neq", "→": "to", "‖": "|"},
}
ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
LONGEST_WORD = 16  # characters; a longer one may be broken anywhere


def escape(text: str, breakable: bool = False) -> str:
    """A character that TeX's own fonts lack is written as its code, such as (U+677F)."""
    words = []
    for word in unicodedata.normalize("NFC", text).split():
        joint = r"\hspace{0pt}" if breakable and width(word) > LONGEST_WORD else ""
        words.append(joint.join(map(_character, word)))
    return " ".join(words)


def _character(c: str) -> str:
    if c in SPECIAL or (c.isascii() and c.isprintable()):
        return SPECIAL.get(c, c)
    if c in LETTERS:
        return f"{{\\{LETTERS[c]}}}"
    if c in SYMBOLS:
        return f"$\\{SYMBOLS[c]}$"
    if "α" <= c <= "ω" or ("Α" <= c <= "Ω" and c.isalpha()):
        name = unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if c.isupper() else name}$"
    parts = unicodedata.normalize("NFKD", c)
    base, marks = parts[0], parts[1:]
    if script := re.match("<(super|sub)>", unicodedata.decomposition(c)):
        return f"\\text{script[1]}script{{{escape(parts)}}}"
    if marks in ACCENTS and base.isascii() and base.isalpha():
        return f"\\{ACCENTS[marks]}{{{base}}}"
    return f"(U+{ord(c):04X})" if parts == c else "".join(map(_character, parts))


def width(text: str) -> float:
    """In widths of a digit of Computer Modern, rounded up."""
    return sum(map(_width, text))


def _width(c: str) -> float:
    if c in " .,:;'!()[]|-fijlrt":
        return 0.8
    if c.isdigit() or c in "acegosz_":
        return 1.0
    if c.isascii() and c.isprintable():
        return 1.15 if c.islower() and c not in "mw" else 2.1 if c in "MW" else 1.7
    return max(2.1, 10.0 * _character(c).count("(U+"))
