"""`python -m buffer_lab` is the command `buffer-line`."""

from buffer_lab.cli import main

if __name__ == "__main__":
    main()
