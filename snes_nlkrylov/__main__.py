"""The command `nlkrylov`. With no arguments it checks the installation."""

import sys


def main() -> int:
    # The check starts MPI, and the launcher must not.
    if len(sys.argv) > 1:
        from .launch import command

        return command.main(sys.argv[1:])
    from .launch.check import check_installation

    return check_installation()


if __name__ == "__main__":
    sys.exit(main())
