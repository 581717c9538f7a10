"""`Conflict`: what `find_conflict` gives back."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Conflict:
    """Rows and bounds that cannot hold together. It is empty, and false, for a feasible problem."""

    rows: list[int] = field(default_factory=list)
    variables: list[int] = field(default_factory=list)  # those whose bounds take part
    exact: bool = True  # all its rows are linear; otherwise it was only found to hold locally
    irreducible: bool = True  # each member was shown to be needed
    solves: int = 1
    _lines: tuple[str, ...] = field(default=(), repr=False)  # each member's name and limits
    names: tuple[str, ...] = field(default=(), compare=False)  # of the rows, then the variables

    def __len__(self) -> int:
        return len(self.rows) + len(self.variables)

    def __str__(self) -> str:
        if not self:
            return "No conflict: the problem has a feasible point."
        subject = "This row cannot hold" if len(self) == 1 else "These cannot hold together"
        if len(self) > 1 and self.irreducible:
            subject += ", but can if any one is left out"
        lines = [f"{subject}:", *(f"  {line}" for line in self._lines)]
        if not self.irreducible:
            lines.append("Some may not be needed: a solve without them failed, or ran out of time.")
        if self.exact:
            lines.append("The rows are linear, so this is exact.")
        else:
            lines.append("This is local: far from the starts that were tried, they may yet hold.")
        return "\n".join(lines)
