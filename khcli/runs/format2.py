"""A checkpoint of format 2, as format 3 has it.

In format 2 every method had a network's plan, which also described the stored model, and each
solver kept its own best round, count of work and reason for stopping. In format 3 the model stands
alone, a plan has only its method's entries, and the driver keeps the rest.
"""

import math
from typing import Any

Stored = dict[str, Any]

AIMS = ("model", "seed", "accuracy", "budget", "minutes")
STOPS = {
    "the accuracy is met": "MET",
    "the fit has settled": "SETTLED",
    "the budget is spent": "BUDGET",
    "no finer mesh is within the budget": "BUDGET",
    "the time is up": "TIME",
    "all steps are taken": "PLANNED",
    "the first network has settled": "PLANNED",
    "accuracy=null keeps the first mesh": "PLANNED",
}


def checkpoint_of_one_driver(old: Stored) -> Stored:
    plan, progress, working = old["plan"], dict(old["progress"]), dict(old["optimizer"] or {})
    del progress["beta"]
    stopped = progress["stages"][-1]["stopped"] if progress["stages"] else None
    common = {
        "plan": {key: plan.get(key) for key in ("method", *AIMS)},
        **_solution(plan, old["model"]),
        "term_scales": plan["survey"]["term_scales"],
        "best": None,
        "working": working,
        "progress": progress,
        "trail": {},
        "spent": working.pop("spent", 0.0),
        "ending": _ending(stopped),
        "rival": None,
        "threads": old["threads"],
    }
    return {**common, **METHODS[plan["method"]](old, common)}


def _solution(plan: Stored, weights: Stored) -> Stored:
    survey, fields = plan["survey"], plan["blueprint"].get("fields", 1)
    offset, scale = (
        (survey["offset"], survey["scale"]) if plan["weights"] == "scaled" else (0.0, 1.0)
    )
    if shifts := plan.get("shift"):
        offsets = offset if isinstance(offset, list) else [offset] * fields
        offset = [each + shift for each, shift in zip(offsets, shifts, strict=True)]
    return {"blueprint": plan["blueprint"], "offset": offset, "scale": scale, "model": weights}


def _ending(words: str | None) -> list[str] | None:
    return (
        [STOPS.get(words, "MEMORY" if "memory" in words else "STALLED"), words] if words else None
    )


def _network_plan(plan: Stored) -> Stored:
    return {"model": "", "budget": 0.0, **{key: plan[key] for key in plan if key != "shift"}}


def _network(old: Stored, common: Stored) -> Stored:
    plan, state, beta = _network_plan(old["plan"]), old["optimizer"], old["progress"]["beta"]
    if not (plan["accuracy"] and state):
        return {"plan": plan, "working": {"beta": beta, "optimizer": state}, "ending": None}
    rounds = dict(state["loop"])
    errors, stopped, best = rounds.pop("trail"), rounds.pop("stopped"), rounds["best"]
    rounds["best"] = best and {"plan": _network_plan(best["plan"]), "seconds": best["seconds"]}
    return {
        "plan": plan,
        "working": {"beta": beta, "optimizer": state["optimizer"], "rounds": rounds},
        "best": _solution(best["plan"], best["weights"]) if best and not stopped else None,
        "trail": {"errors": errors, "best": best.get("error")},
        "ending": _ending(stopped),
    }


def _narrow(old: Stored, common: Stored) -> Stored:
    (stage,), working = old["plan"]["stages"], common["working"]
    best = working.pop("best", math.inf)
    for key in ("best_before", "vain_rounds"):
        working.pop(key, None)
    if working:
        points = {key: stage[key] for key in ("points", "boundary_points")}
        working["kept"] = {"points": points, "term_scales": common["term_scales"]}
    errors = [entry["error_estimate"] for entry in old["progress"]["rounds"]]
    return {
        "plan": {
            **common["plan"],
            "sizes": stage["optimizer"]["fixed"],
            "steps": stage["steps"] or None,
        },
        "trail": {"errors": errors, "best": best if working else None},
    }


def _surveyed(old: Stored, common: Stored, method: str) -> Stored:
    return {**common["plan"], "method": method, "survey": old["plan"]["survey"]}


def _spectral(old: Stored, common: Stored) -> Stored:
    working, trail = common["working"], {}
    if working:
        errors = working.pop("trail")
        working |= {"expected": None, "last_error": errors[-1], "last_errors": None}
        trail = {"errors": errors, "best": min(errors)}
    return {"plan": _surveyed(old, common, "spectral"), "trail": trail}


def _inverse(old: Stored, common: Stored) -> Stored:
    working = {key: _search(search) for key, search in common["working"].items()}
    trail = {"best": math.inf} if "shown" in working else {}
    return {"plan": _surveyed(old, common, "inverse/spectral"), "working": working, "trail": trail}


def _search(search: Stored) -> Stored:
    trial, responses = _trial(search["trial"]), search["responses"]
    if responses is not None:
        responses = trial and {"mesh": trial["fields"]["mesh"], "rows": responses}
    return {**search, "trial": trial, "rival": _trial(search["rival"]), "responses": responses}


def _trial(trial: Stored | None) -> Stored | None:
    if trial is None:
        return None
    new = {key: value for key, value in trial.items() if key not in ("windows", "rest")}
    mesh, parts, _ = zip(*trial["windows"], strict=True)
    fields = {"mesh": list(mesh), "rows": _joined(parts)[None]}
    return {**new, "fields": fields, "offsets": trial["rest"]}


def _family(old: Stored, common: Stored) -> Stored:
    blueprint, growth = common["blueprint"], common["working"].get("growth")
    options = {**blueprint["options"], "shapes": "khcli.models.spectral.Spectral"}
    new = {"plan": _surveyed(old, common, "family/spectral"), "working": {}}
    new["blueprint"] = {**blueprint, "options": options}
    if not growth:
        return new
    mesh, members, best = growth["common"], growth["members"], growth["best"]
    new["working"] = {
        **{key: growth[key] for key in ("degrees", "wanted", "cost", "best", "solves")},
        "resolution": {
            "example": {"mesh": mesh["mesh"], "rows": mesh["example"][None]},
            "offsets": mesh["rest"],
            "scales": mesh["scales"],
            "errors": mesh["errors"],
        },
        "members": {"mesh": mesh["mesh"], "rows": _joined(members)} if members else None,
        "values": _joined(growth["values"]) if members else None,
        "missed": growth["trail"][-1] if growth["trail"] else math.inf,
    }
    trail = {"errors": growth["trail"], "best": None if best is None else float(best[1].max())}
    return {**new, "trail": trail}


def _modes(old: Stored, common: Stored) -> Stored:
    working = common["working"]
    best = working["best"]["shapes"] if "best" in working else None
    return {"trail": {"errors": list(working.get("trail", [])), "best": best}}


def _joined(parts: Any) -> Any:
    import torch  # here, since reading a result must not import it

    return torch.cat(list(parts))


METHODS = {
    "network": _network,
    "narrow": _narrow,
    "spectral": _spectral,
    "inverse": _inverse,
    "family": _family,
    "mesh_modes": _modes,
    "train_modes": _modes,
}
