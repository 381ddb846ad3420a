"""The former name of `cellsne.execution.certificates`."""

from cellsne.execution.certificates import main

if __name__ == "__main__":
    main()
