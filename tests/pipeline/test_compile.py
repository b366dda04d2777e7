"""`bigeval compile` leaves nothing for a first run to compile."""

import importlib
import pkgutil

import numba
import pytest

from bigeval import kernels
from bigeval.data.genotypes import products
from bigeval.kernels import lookup, packed
from tests.commands import ENVIRONMENT, command, finish, herds, start_command


@pytest.mark.slow
def test_every_kernel_is_compiled(tmp_path):
    assert "The kernels are in" in command("compile")
    modules = [
        importlib.import_module(f"bigeval.kernels.{each.name}") for each in pkgutil.iter_modules(kernels.__path__)
    ]
    found = [
        each
        for module in modules
        for each in vars(module).values()
        if isinstance(each, numba.core.dispatcher.Dispatcher)
    ]
    public = [each for each in found if not (each.targetoptions.get("forceinline") or each.__name__.startswith("_"))]
    helpers = {name for each in found for name in each.py_func.__code__.co_names}  # they are part of their callers
    other = lookup if products._IN_REGISTERS else packed  # for other processors
    public = [each for each in public if each not in (other.add_product, other.transposed_product)]
    assert len(public) > 80 and {each.__name__ for each in public if not each.signatures} <= helpers
    job = herds(tmp_path, "[reliability]\nsamples = 20\n", animals=2000, traits=3, groups=True)
    assert "Compiling" not in finish(start_command("run", job))


def test_a_cache_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    environment = ENVIRONMENT | {"BIGEVAL_CACHE": str(tmp_path / "file" / "cache")}
    assert "Set BIGEVAL_CACHE" in finish(start_command("compile", env=environment), status=2)
