"""The extension under AddressSanitizer and UndefinedBehaviorSanitizer."""

import subprocess

from .installation import ROOT, Installation

SANITIZERS = "-fsanitize=address,undefined"
ALLOCATORS = ["palloc", "palloc0", "repalloc", "MemoryContextAlloc",
              "MemoryContextAllocZero"]


class Sanitized(Installation):
    """Its servers load the sanitizers, and test/sanitize/fences.c."""

    settings = {"shared_preload_libraries": "fences"}

    def __init__(self):
        super().__init__()
        self.build_dir = self.build_dir / "sanitized"
        self.options = ["CC=gcc", " ".join([
            "COPT=-O1 -g -fno-omit-frame-pointer", SANITIZERS,
            *(f"-D{name}=fenced_{name}" for name in ALLOCATORS)])]
        self.starter = self.root / "starter.so"
        runtime = subprocess.check_output(
            ["gcc", "-print-file-name=libasan.so"], text=True).strip()
        self.server_environment = {
            "LD_PRELOAD": f"{runtime}:{self.starter}",
            "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=64:"
                            "malloc_context_size=4",
            "UBSAN_OPTIONS": "print_stacktrace=1"}

    def add_extension(self):
        super().add_extension()
        library = ["gcc", "-shared", "-fPIC", "-O1", SANITIZERS]
        # Else ASan starts at the first malloc, which some of the server's
        # libraries call under a lock of libc's that ASan needs.
        subprocess.run([*library, "-Wl,-z,initfirst", "-xc", "/dev/null",
                        "-o", self.starter], check=True)
        subprocess.run(
            [*library, "-D_GNU_SOURCE",
             "-isystem", self.config("includedir-server"),
             "-idirafter", self.build_dir / "build" / "include",
             ROOT / "test" / "sanitize" / "fences.c",
             "-o", self.staged(self.config("pkglibdir")) / "fences.so"],
            check=True)
