"""Keeping other people's text mere text, wherever it is shown."""


def printable(text: object) -> str:
    """Without the line breaks, escapes and direction marks that could pass for something else."""
    shown = str(text)
    if shown.isprintable():
        return shown
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)


def csv_cell(value: object) -> str:
    """A spreadsheet runs a cell that starts like a formula."""
    shown = "" if value is None else printable(value)
    return f"'{shown}" if shown.lstrip().startswith(("=", "+", "-", "@")) else shown
