"""Compiles the search kernel. If there is no compiler, the same files run interpreted.

AMBUSWARM_BOUNDS_CHECKS=1 compiles a slower kernel that checks every index.
"""

import os
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

KERNEL = Path("core/kernel")
STATUS = runpy.run_path(str(KERNEL / "status.py"))
IS_CHECKED = os.environ.get("AMBUSWARM_BOUNDS_CHECKS") == "1"
# Cython takes a module's name from its folders, and this project's own may have any name.
COPIES = Path("build/checked" if IS_CHECKED else "build/kernel")


class AllOrNone(build_ext):
    """The modules call each other in C, so none may be left over from another build."""

    def run(self) -> None:
        self.force = True
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            self.warn(f"{error}\n{STATUS['SLOW_NOTICE']}")
            for extension in self.extensions:
                name = self.get_ext_filename(extension.name)
                Path(self.build_lib, name).unlink(missing_ok=True)
                if self.editable_mode:
                    (KERNEL / Path(name).name).unlink(missing_ok=True)
            self.extensions = []


def copy_for_cython(name: str) -> Extension:
    folder = COPIES / "ambuswarm" / KERNEL
    folder.mkdir(parents=True, exist_ok=True)
    for package in (folder, *folder.parents[:2]):
        (package / "__init__.py").touch()
    source = (KERNEL / f"{name}.py").read_text(encoding="utf-8")
    source += f'\nSOURCE_HASH = "{STATUS["source_hash"]()}"\n'
    (folder / f"{name}.py").write_text(source, encoding="utf-8")
    (folder / f"{name}.pxd").write_bytes((KERNEL / f"{name}.pxd").read_bytes())
    # Without fused multiply-adds, sums come out the same on every machine and interpreted.
    flags = [] if os.name == "nt" else ["-O2", "-g0", "-ffp-contract=off"]
    sources = [(folder / f"{name}.py").as_posix()]
    return Extension(f"ambuswarm.core.kernel.{name}", sources, extra_compile_args=flags)


extensions = cythonize(
    [copy_for_cython(name) for name in STATUS["MODULES"]],
    include_path=[str(COPIES)],
    quiet=True,
    compiler_directives={
        "language_level": 3,
        "annotation_typing": False,  # the annotations are for mypy
        "infer_types": True,
        "cdivision": True,
        "wraparound": False,
        "boundscheck": IS_CHECKED,
        "initializedcheck": IS_CHECKED,
    },
)
setup(ext_modules=extensions, cmdclass={"build_ext": AllOrNone})
