"""The entry point of `buffer-line`. It is in no package, since importing one takes a while."""

import os
import signal


def main() -> None:
    """Run the command. Ctrl-C during the imports ends it as quietly as later."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:  # Libraries turn its exception into an ImportError.
        signal.signal(signal.SIGINT, lambda *_: (os.write(2, b"Interrupted.\n"), os._exit(130)))
    from buffer_lab import cli

    signal.signal(signal.SIGINT, usual)
    cli.main()
