"""The list of methods, and the choice among them."""

from dataclasses import replace
from functools import partial

from khcli.analysis.posedness.whole_space import CUT_OFF
from khcli.analysis.survey import survey
from khcli.config.schema import AUTO, Config
from khcli.engine.method import Method, Question, Request
from khcli.engine.plan import Plan
from khcli.errors import InputError
from khcli.methods.narrow.method import NarrowMethod
from khcli.methods.network.method import NetworkMethod
from khcli.methods.spectral.method import MeshModesMethod, SpectralMethod
from khcli.methods.tensor_train.method import TrainMethod
from khcli.methods.tensor_train.modes.method import TrainModesMethod
from khcli.problems.problem import Problem
from khcli.studies.methods import FamilyStudy, InverseStudy
from khcli.text import located

SPECTRAL = SpectralMethod()
METHODS: list[Method] = [
    SPECTRAL,
    TrainMethod(),
    NarrowMethod(),
    NetworkMethod(referee=SPECTRAL),
    InverseStudy(SPECTRAL),
    FamilyStudy(SPECTRAL),
    TrainModesMethod(),
    MeshModesMethod(),
]
"""`auto` takes the first that can run. If that one fails, the next gets the rest of the budget."""


def method_named(name: str) -> Method:
    for method in METHODS:
        if method.name == name:
            return method
    raise InputError(f"the run was made by the method '{name}', which this khorder lacks")


def obstacles(problem: Problem) -> dict[Method, str | None]:
    """Of each method for the problem's question. Refuses a problem that none of them takes."""
    question = Question.of(problem)
    with located(problem.file):
        found = {each: each.refusal(problem) for each in METHODS if each.question is question}
        if all(found.values()):
            hint = f". {CUT_OFF}" * problem.domain.unbounded
            raise InputError(f"no method takes {_kind(question)}: {_why_not(found)}{hint}")
    return found


def candidates(request: Request) -> tuple[list[Method], str]:
    """The methods that can run, in the order in which they are tried; and why the first is."""
    model, blocked = request.config.model.name, obstacles(request.problem)
    asked = [method for method in blocked if _asks_for(model, method)]
    reasons = {method: blocked[method] or method.objection(request) for method in asked}
    able = [method for method in asked if not reasons[method]]
    if not able:
        raise InputError(_refusal(request, blocked, reasons))
    first = able[0]
    passed = {m: reasons[m] for m in asked[: asked.index(first)] if m.models[0] != first.models[0]}
    return able if model == AUTO else [first], _why_not(passed) or first.merit


def explain(config: Config, problem: Problem) -> list[str]:
    """For `khorder check`: which method would run, which would follow it, and why no other."""
    first, *others = candidates(Request(config, problem, partial(survey, problem)))[0]
    ruled_out = {method: reason for method, reason in obstacles(problem).items() if reason}
    lines = [f"{first.title} (model={first.models[0]})"]
    lines[0] += "".join(f"; if that fails, {method.title}" for method in others)
    return lines + [_why_not({method: reason}) for method, reason in ruled_out.items()]


def choose_plan(request: Request) -> Plan:
    (first, *others), reason = candidates(request)
    return _with_fallback(replace(first.plan(request), reason=reason), others, request.config)


def next_plan(failed: Plan, request: Request) -> Plan | None:
    """The plan of the next method that can run, for a request with what `failed` has left."""
    names = failed.fallback["methods"] if failed.fallback else []
    for k, name in enumerate(names):
        try:
            plan = replace(method_named(name).plan(request), reason=f"{failed.model} failed")
        except InputError:
            continue
        return _with_fallback(plan, list(map(method_named, names[k + 1 :])), request.config)
    return None


def _asks_for(model: str, method: Method) -> bool:
    is_listed = any(model in each.models for each in METHODS)
    return model in (AUTO, *method.models) or (method.takes_other_models and not is_listed)


def _with_fallback(plan: Plan, others: list[Method], config: Config) -> Plan:
    if not others:
        return plan
    keys = replace(config, problem={}).stored()
    return replace(plan, fallback={"methods": [method.name for method in others], "config": keys})


def _refusal(
    request: Request, blocked: dict[Method, str | None], reasons: dict[Method, str | None]
) -> str:
    """Of keys that rule out every method that could take the problem."""
    model = request.config.model.name
    objections = {method: reason for method, reason in reasons.items() if not blocked[method]}
    if objections:
        start = f"model={model} cannot run" if model != AUTO else "no method can run"
        key = request.network_key
        remedy = f"; leave {key} out" if key and not request.unfit_for_one_cpu else ""
        return f"{start}: {_why_not(objections)}{remedy}"
    able = next(method for method, reason in blocked.items() if not reason)
    cause = next(iter(reasons.values()), None) or f"it does not solve {able.question.value}"
    if len(set(reasons.values())) > 1:
        cause = _why_not(reasons)
    return f"model={model} cannot run: {cause}. Leave model out, and it is solved by {able.title}"


def _kind(question: Question) -> str:
    return "this problem" if question is Question.SOLUTION else f"this as {question.value}"


def _why_not(reasons: dict[Method, str | None]) -> str:
    """As in "not this or that, as …; not the other, as …"."""
    names: dict[str | None, list[str]] = {}
    for method, reason in reasons.items():
        names.setdefault(reason, []).append(method.title)
    return "; ".join(f"not {_either(own)}, as {reason}" for reason, own in names.items())


def _either(titles: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(titles[:-1]), titles[-1]]))
