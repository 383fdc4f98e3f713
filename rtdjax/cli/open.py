"""`rtdjax open`."""

import threading
import webbrowser
from typing import Annotated

import typer

from rtdjax.cli.console import put, tell
from rtdjax.cli.options import option


def open_page(
    file: Annotated[str | None, typer.Argument(metavar="[FILE]", help="Or drop one on the page.")] = None,
    no_browser: Annotated[bool, option("Other", "Only print the address.", None, "--no-browser")] = False,
    port: Annotated[int, option("Other", "A free one by default.", "N")] = 0,
) -> None:
    """Point at the test in a raw log, on a page in your browser, and fit it there."""
    from rtdjax.cli.page.server import Page

    page = Page(file, port)
    put(page.address)
    tell("Note", "The page is open to this computer only, at that address. Press Ctrl+C to end.")
    if not no_browser:
        # A browser in the terminal would not return before the page is served.
        threading.Thread(target=webbrowser.open, args=(page.address,), daemon=True).start()
    page.serve()
