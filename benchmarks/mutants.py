"""The share of a random sample of cosmic-ray's mutants that the tests nearest to them catch.

    pip install cosmic-ray coverage
    python benchmarks/mutants.py --seed 2 --count 300

Each mutant meets the tests that run its line, quickest first, until one fails or `--seconds` of them have
passed. The cases worked by hand have first claim on those seconds.

Mutants live only in a forked process, so no file changes. It needs Linux.
"""

import argparse
import ast
import gc
import importlib
import math
import multiprocessing
import os
import random
import re
import resource
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from importlib.machinery import SourceFileLoader
from itertools import islice, pairwise
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

import coverage
import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider
from numba.core.caching import Cache, NullCache
from numba.core.dispatcher import Dispatcher

ROOT = Path(__file__).resolve().parents[1]
CODE = (
    "backtest/engine", "backtest/liability", "backtest/statutory", "market_data/instruments",
    "results/statutory", "strategies",
)  # fmt: skip
FILES = sorted(str(file.relative_to(ROOT)) for folder in CODE for file in (ROOT / folder).rglob("*.py"))
TESTS = (
    "tests/backtest/by_hand", "tests/backtest/engine", "tests/backtest/liability", "tests/backtest/statutory",
    "tests/backtest/cases/test_hedging.py", "tests/backtest/cases/test_reserves_and_stresses.py",
    "tests/backtest/test_observed_term_structures.py", "tests/backtest/user_files/test_cases.py",
    "tests/results/statutory", "tests/strategies",
)  # fmt: skip
PACKAGES = ("backtest", "market_data", "results", "strategies")
PYTEST = ["-n0", "-qs", "--tb=no", "--assert=plain", "-p", "no:cacheprovider"]
OPERATORS = OperatorProvider()
FUNCTIONS = defaultdict(list)
"""By file, the functions that are loaded."""


class Mutant(NamedTuple):
    file: str
    line: int
    operator: str
    occurrence: int

    def source(self) -> str:
        return mutate_code(Path(self.file).read_text("utf-8"), OPERATORS[self.operator](), self.occurrence)

    def compiles(self) -> bool:
        """A few do not, as where the star before keyword arguments is taken for a product."""
        with suppress(SyntaxError):
            return bool(ast.parse(self.source()))
        return False


def mutants(file: str) -> list[Mutant]:
    """All but those in type annotations. No operator changes a string."""
    source = Path(file).read_text("utf-8")
    hints = [
        ((hint.lineno, hint.col_offset), (hint.end_lineno, hint.end_col_offset))
        for node in ast.walk(ast.parse(source))
        if (hint := getattr(node, "annotation", None) or getattr(node, "returns", None))
    ]
    nodes, found = list(ast_nodes(get_ast(source))), []
    for name in (name for name in OPERATORS if not OPERATORS[name].arguments()):
        operator = OPERATORS[name]()
        starts = [start for node in nodes for start, _ in operator.mutation_positions(node)]
        found += [
            Mutant(file, start[0], name, occurrence)
            for occurrence, start in enumerate(starts)
            if not any(first <= start < last for first, last in hints)
        ]
    return found


class Survey:
    """A pytest plugin that notes the lines and the seconds of each test and of each shared fixture."""

    def __init__(self) -> None:
        self.tracer = coverage.Coverage(data_file=None, include=[f"{ROOT / folder}/*" for folder in CODE])
        self.seconds, self.parts, self.running = defaultdict(float), {}, [""]

    def timed(self, name):
        self.running.append(name)
        self.tracer.switch_context(name)
        start = time.process_time()
        try:
            return (yield)
        finally:
            spent = time.process_time() - start
            self.seconds[self.running.pop()] += spent
            self.seconds[self.running[-1]] -= spent
            self.tracer.switch_context(self.running[-1])

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.parts[item.nodeid] = {item.nodeid, *item.fixturenames}
        return (yield from self.timed(item.nodeid))

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        shared = fixturedef.scope != "function"
        return (yield from self.timed(fixturedef.argname if shared else self.running[-1]))


class Loop:
    """A pytest plugin that hands the collected tests to `work`, in place of running them."""

    def __init__(self, work) -> None:
        self.work, self.result = work, "start-up"

    def pytest_runtestloop(self, session):
        self.result = self.work(session)
        return True


def with_session(paths, work):
    loop = Loop(work)
    with tempfile.TemporaryDirectory() as folder:
        pytest.main([*PYTEST, f"--basetemp={folder}/tests", *paths], [loop])
    return loop.result


def first_failure(session, tests: list[str]) -> str:
    """The name of the first of these tests that fails, if any does."""
    by_name = {item.nodeid: item for item in session.items}
    if session.testsfailed or not by_name.keys() >= set(tests):
        return "collection"
    for test, following in pairwise([*tests, None]):
        session.config.hook.pytest_runtest_protocol(item=by_name[test], nextitem=by_name.get(following))
        if session.testsfailed:
            return test
    return ""


def survey(session):
    """Also gives the kernels that the tests use, so that they need to be loaded only once."""
    found = Survey()
    session.config.pluginmanager.register(found)
    with found.tracer.collect():
        if first_failure(session, [item.nodeid for item in session.items]):
            return None
    data = found.tracer.get_data()
    lines = {os.path.relpath(file): data.contexts_by_lineno(file) for file in data.measured_files()}
    kernels = [
        (name, key, value.signatures)
        for name, module in list(sys.modules.items())
        for key, value in (vars(module) if name.startswith(PACKAGES) else {}).items()
        if isinstance(value, Dispatcher) and not isinstance(value._cache, NullCache)
    ]
    return kernels, found.parts, dict(found.seconds), lines


def reach(mutant: Mutant) -> tuple[list[tuple[str, int]], ast.FunctionDef | None]:
    """The lines whose tests meet the mutant, and its function if it is in a body that Python runs."""
    tree = ast.parse(Path(mutant.file).read_text("utf-8"))
    around = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.stmt) and node.lineno <= mutant.line <= node.end_lineno
    ]
    function = next((node for node in around if isinstance(node, ast.FunctionDef)), None)
    if function and any("kernel" in ast.unparse(decorator) for decorator in function.decorator_list):
        # Compiled code is not traced, so its callers stand in for it.
        call = re.compile(rf"(?<![\w.]){function.name}\(")
        rows = ((file, enumerate(Path(file).read_text("utf-8").splitlines(), 1)) for file in FILES)
        return [(file, line) for file, text in rows for line, row in text if call.search(row)], None
    first, last = (around[-1].lineno, around[-1].end_lineno) if function else (1, tree.body[-1].end_lineno)
    in_body = function and mutant.line >= function.body[0].lineno
    return [(mutant.file, line) for line in range(first, last + 1)], function if in_body else None


def nearest(mutant: Mutant, parts, seconds, lines, budget: float) -> list[str]:
    """Where no test is seen to run a file, as one of constants alone, all of them are near."""
    places, function = reach(mutant)
    met = {name for file, line in places for name in lines.get(file, {}).get(line, ())} - {""}
    near = [test for test in parts if parts[test] & met or not (met or function)]
    cost = {test: sum(seconds.get(part, 0.0) for part in parts[test]) for test in near}
    chosen, paid = [], set()
    for test in sorted(near, key=lambda test: (not test.startswith(TESTS[0]), cost[test])):
        if chosen and sum(seconds.get(part, 0.0) for part in paid | parts[test]) > budget:
            continue
        chosen.append(test)
        paid |= parts[test]
    # Tests of about the same cost run file by file, so that few fixtures are built twice.
    return sorted(chosen, key=lambda test: (math.floor(math.log(max(cost[test], 0.02), 3)), test))


def caught_by(session, mutant: Mutant, tests: list[str], budget: float) -> str:
    """The limit on time is five times what the tests take unmutated, and some for compiling."""
    resource.setrlimit(resource.RLIMIT_CPU, (round(5 * budget) + 20,) * 2)
    resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30,) * 2)
    path, function = str(ROOT / mutant.file), reach(mutant)[1]
    code = compile(mutant.source(), path, "exec")
    if function:
        # The quick way: the function gets new code, and all else stays as it was imported.
        first = min(node.lineno for node in (function, *function.decorator_list))
        (new,) = (
            each for each in inner(code) if (each.co_name, each.co_firstlineno) == (function.name, first)
        )
        for old in FUNCTIONS[path]:
            if old.__code__.co_qualname == new.co_qualname:
                old.__code__ = new
        return first_failure(session, tests)
    for name in [name for name in sys.modules if name.startswith((*PACKAGES, "tests", "conftest"))]:
        del sys.modules[name]
    read, load = SourceFileLoader.get_code, Cache.load_overload
    SourceFileLoader.get_code = lambda self, name: code if self.path == path else read(self, name)
    Cache.save_overload = lambda *_: None
    Cache.load_overload = lambda self, *keys: (
        None if self._py_func.__code__.co_filename == path else load(self, *keys)
    )
    files = sorted({test.partition("::")[0] for test in tests})
    return with_session(files, partial(first_failure, tests=tests))


def inner(code: CodeType):
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from inner(constant)


def forked(work, *arguments):
    """What `work` returns in a silent copy of this process, or None if that dies."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def child():
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        sender.send(work(*arguments))

    process, result = multiprocessing.get_context("fork").Process(target=child), None
    process.start()
    sender.close()
    with suppress(EOFError):
        result = receiver.recv()
    process.join()
    return result


def measure(options, session) -> None:
    population = [mutant for file in FILES for mutant in mutants(file)]
    random.Random(options.seed).shuffle(population)
    sample = dict(enumerate(islice(filter(Mutant.compiles, population), options.count)))
    for file in FILES:
        importlib.import_module(file.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
    if session.testsfailed or not (found := forked(survey, session)):
        pytest.exit("The tests fail without any mutant. Mend them first.")
    kernels, *known = found
    for module, name, signatures in kernels:
        for signature in signatures:
            getattr(importlib.import_module(module), name).compile(signature)
    for each in gc.get_objects():
        if type(each) is FunctionType:
            FUNCTIONS[each.__code__.co_filename].append(each)
    gc.freeze()
    verdicts = []
    for number in options.only or sample:
        mutant = sample[number]
        tests = nearest(mutant, *known, options.seconds)
        test = forked(caught_by, session, mutant, tests, options.seconds) if tests else ""
        verdicts.append("died" if test is None else "caught" if test else "survived")
        changed = mutant.source().splitlines()[mutant.line - 1].strip()
        where = f"{mutant.file}:{mutant.line}"
        print(number, verdicts[-1], where, mutant.operator, changed, test or len(tests), sep="\t", flush=True)
    survivors = verdicts.count("survived")
    print(
        f"{1 - survivors / len(verdicts):.1%} were caught or died: {survivors} of {len(verdicts)} survived."
    )
    print(f"The sample is from {len(population):,} mutants.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=30.0, help="of unmutated tests for each mutant")
    parser.add_argument("--tests", nargs="+", default=TESTS)
    parser.add_argument("--only", nargs="+", type=int, help="the numbers of the sample's mutants to try")
    options = parser.parse_args()
    os.chdir(ROOT)
    sys.path.insert(0, str(ROOT))
    with_session(options.tests, partial(measure, options))


if __name__ == "__main__":
    main()
