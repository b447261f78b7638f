"""Coding sequences, in FASTA files or bare."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

START, STOPS = "ATG", ("TAA", "TAG", "TGA")
_SPACING = re.compile(r"[\s\d]+")  # as in sequences that are copied with their numbering
_NO_BASE = re.compile(r"[^ACGTURYSWKMBDHVN]", re.I)  # the letters after U stand for bases that are in doubt


class Record(NamedTuple):
    """One gene of a file of sequences."""

    line: int  # where it begins
    rows: list[tuple[int, str]]  # each line of bases, with its number

    def codons(self) -> list[str]:
        """In capitals, but with T or U as in the file."""
        for line, text in self.rows:
            if stray := _NO_BASE.search(text):
                raise ValueError(
                    f"line {line}: {stray[0]!r} in {text!r:.30} is not a base. A sequence of DNA or RNA is needed, "
                    "with any name on a line of its own that begins with >"
                )
        bases = "".join(text for _, text in self.rows).upper()
        if not bases:
            raise ValueError(f"line {self.line}: the sequence is empty")
        if len(bases) % 3:
            raise ValueError(
                f"line {self.line}: the sequence has {len(bases)} bases, which is no multiple of three. "
                "Give the coding sequence alone, from the start codon to the stop codon"
            )
        return [bases[i : i + 3] for i in range(0, len(bases), 3)]

    def line_of(self, codon: int) -> int:
        ends = itertools.accumulate(len(text) for _, text in self.rows)
        return next(line for (line, _), end in zip(self.rows, ends, strict=True) if end > 3 * codon)


def as_dna(text: str) -> str:
    return text.upper().replace("U", "T")


def is_codon(cell: str) -> bool:
    return bool(re.fullmatch("[ACGT]{3}", as_dna(cell)))


def second_start(codons: list[str]) -> int | None:
    """Where a second gene begins, if the codons are whole genes one after another."""
    codons = [as_dna(codon) for codon in codons]
    if codons[0] != START or codons[-1] not in STOPS:
        return None
    return next((i for i in range(2, len(codons)) if codons[i] == START and codons[i - 1] in STOPS), None)


def is_sequence(lines: list[str]) -> bool:
    """Whether the file has bases and, apart from FASTA's lines of names, nothing else."""
    rows = [line for line in map(str.strip, lines[:200]) if line and not line.startswith((">", ";", "#"))]
    return bool(rows) and all(re.fullmatch(r"(\d+ )? *[ACGTUN]{3}[ACGTUN ]*|[ACGTU]+", row, re.I) for row in rows)


def records(lines: list[str], unnamed: str) -> dict[str, Record]:
    """Each gene, by the first word after its >. Where those clash it is by the whole line, and then by number."""
    titled: list[tuple[str, Record]] = []
    for number, line in enumerate(map(str.strip, lines), 1):
        if line.startswith(">"):
            titled.append((line[1:].strip() or unnamed, Record(number, [])))
        elif not line.startswith((";", "#")) and (text := _SPACING.sub("", line)):
            titled = titled or [(unnamed, Record(number, []))]
            titled[-1][1].rows.append((number, text))
    if not titled:
        raise ValueError("the file holds no sequence")
    first_words, seen, named = Counter(title.split()[0] for title, _ in titled), Counter[str](), {}
    for title, record in titled:
        name = title.split()[0] if first_words[title.split()[0]] == 1 else title
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} ({seen[name]})"] = record
    return named


def chosen_gene(first_lines: dict[str, int], gene: str | None) -> str:
    """The name of the gene that is asked for, or of the only one, given the line on which each begins."""
    names = sorted(first_lines, key=first_lines.__getitem__)
    listed = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
    if gene is None and len(names) > 1:
        raise ValueError(
            f"line {first_lines[names[1]]}: the file holds {len(names)} genes: {listed}. Say which with gene="
        )
    if gene is not None and str(gene) not in names:
        raise ValueError(f"there is no gene {gene!r}; the genes are {listed}")
    return names[0] if gene is None else str(gene)
