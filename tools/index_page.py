"""The README as a package index can show it. A link into the source tree leads nowhere there."""

import re

RELATIVE = r"\((?![a-z][a-z0-9+.-]*:|#)([^)\s#]+)[^)]*\)"
FOOTNOTE = "\nThe files that this page names are in the source distribution.\n"


def index_page(readme):
    """Relative links become their text and path, and relative images go."""
    parts = re.split(r"(^```.*?^```$)", readme, flags=re.MULTILINE | re.DOTALL)
    for position in range(0, len(parts), 2):  # the odd ones are code
        prose = re.sub(rf"!\[[^\]]*\]{RELATIVE}\n*", "", parts[position])
        parts[position] = re.sub(rf"\[([^\]]*)\]{RELATIVE}", r"\1 (`\2`)", prose)
    return "".join(parts) + FOOTNOTE
