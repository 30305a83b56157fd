"""Compiles PETSc's test programs, once each."""

import subprocess


class Programs:
    def __init__(self, installation, folder):
        self._installation, self._folder = installation, folder
        self._broken = set()
        folder.mkdir(parents=True, exist_ok=True)

    def executable(self, case):
        """None if it does not compile; the compiler's messages are then in a .log beside it."""
        path = self._folder / case.program
        if not path.exists() and path not in self._broken and not self._compile(case, path):
            self._broken.add(path)
        return None if path in self._broken else path

    def _compile(self, case, path):
        sources = [case.source, *(case.source.parent / name for name in case.other_sources)]
        include, lib = self._installation / "include", self._installation / "lib"
        unfinished = path.with_suffix(".new")
        command = ["mpicc", "-O1", "-w", f"-I{include}", *sources, "-o", unfinished]
        # Some tests look their own functions up by name.
        command += ["-rdynamic", f"-L{lib}", f"-Wl,-rpath,{lib}", "-lpetsc", "-lm"]
        with path.with_suffix(".log").open("w") as log:
            if subprocess.run(command, stdout=log, stderr=log).returncode:
                return False
        unfinished.rename(path)
        return True
