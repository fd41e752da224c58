"""`python -m docgen` rewrites the generated parts of the reference."""

import sys

from docgen.pages import FOLDER, PAGES, PageError, regenerate


def main() -> None:
    faults = []
    for name in PAGES:
        path = FOLDER / name
        try:
            page = regenerate(name, path.read_text(encoding="utf-8"))
        except PageError as error:
            faults.append(str(error))
        else:
            path.write_text(page, encoding="utf-8", newline="\n")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
