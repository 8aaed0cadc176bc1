"""Covers a Python process that a program under `ozblas run` has started.

Any interpreter may run this, an old one or one without ozblas too. It imports nothing until the process has
imported NumPy, and it hands over to the sitecustomize that it hides, if there is one.
"""

import os
import sys

# ozblas cannot start while one of these is half imported.
_PACKAGES = ("numpy", "scipy", "ozblas", "lapack_bridge", "_ozblas_host")


class _AfterNumPy:
    """An import finder that starts ozblas as soon as NumPy's import, and any of ours around it, has ended."""

    def __init__(self, run: str) -> None:
        self.run = run
        self.importing = 0

    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        # pytest puts a finder ahead of ours that loads ozblas itself, because ozblas has a plugin for it.
        if self.run and sys.meta_path[0] is not self:
            sys.meta_path = [self, *(finder for finder in sys.meta_path if finder is not self)]  # type: ignore[list-item]
        if name not in _PACKAGES or not self.run:
            return None
        for finder in sys.meta_path:
            spec = finder is not self and hasattr(finder, "find_spec") and finder.find_spec(name, None)
            if spec:
                if hasattr(spec.loader, "exec_module"):
                    self.follow(spec.loader)
                return spec
        return None

    def follow(self, loader: object) -> None:
        execute = loader.exec_module  # type: ignore[attr-defined]

        def exec_module(module: object) -> None:
            vars(loader).pop("exec_module", None)
            self.importing += 1
            try:
                execute(module)
            finally:
                self.importing -= 1
            if self.run and not self.importing and "numpy" in sys.modules:
                self.start()

        vars(loader)["exec_module"] = exec_module

    def start(self) -> None:
        import json

        run, self.run = json.loads(self.run), ""
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        try:
            from ozblas.interposer._workers import join

            join(run["folder"], run["arguments"])
        except Exception as error:
            _leave_note(run["folder"], error)


def _leave_note(folder: str, error: Exception) -> None:
    from contextlib import suppress

    with suppress(OSError), open(os.path.join(folder, f"{os.getpid()}.failed"), "w") as file:
        advice = " Install the same ozblas there." if isinstance(error, ImportError) else ""
        file.write(f"A child process ({sys.executable}) used NumPy without ozblas: {error}.{advice}")


if __name__ == "sitecustomize":
    sys.path[:] = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
    # A pool's resource tracker computes nothing, though joblib's imports NumPy.
    if os.environ.get("_OZBLAS_RUN") and ".resource_tracker import" not in str(getattr(sys, "orig_argv", "")):
        sys.meta_path.insert(0, _AfterNumPy(os.environ["_OZBLAS_RUN"]))  # type: ignore[arg-type]
    # If there is no other, this raises the very error that Python expects and ignores.
    del sys.modules["sitecustomize"]
    __import__("sitecustomize")
