"""Reads a problem, prints it as understood, draws it, and names its method and what is wrong.

  problem=NAME|FILE   with any problem.KEY=VALUE, as for train
  out=FILE.png        the picture, or its folder; by default in outputs/

The exit status is 2 if the problem has a mistake.
"""

from pathlib import Path

from khcli.cli.display import complain, say, say_labelled
from khcli.cli.startup import loading_libraries
from khcli.config.compose import compose
from khcli.runs.folder import slug

LABEL_WIDTH = 10


def main(arguments: list[str]) -> int:
    config = compose([word if "=" in word else f"problem={word}" for word in arguments])

    with loading_libraries():
        from khcli.analysis.describe import describe
        from khcli.problems.problem import build_problem
        from khcli.reports.domain import draw_domain
        from khcli.solving.choice import explain
        from khcli.solving.prepare import check

    problem = build_problem(config.problem)
    for label, text in describe(problem):
        say_labelled(label, text, LABEL_WIDTH)
    picture = Path(config.out or "outputs").expanduser()
    if picture.suffix.lower() != ".png":
        picture /= f"{slug(problem.name)}_domain.png"
    try:  # before the checks, since the picture helps to find a mistake
        picture.parent.mkdir(parents=True, exist_ok=True)
        draw_domain(problem.member, picture)
        say(f"{'picture':<{LABEL_WIDTH}}  {picture}")
    except OSError as error:
        complain(f"warning: cannot write {picture}: {error.strerror}")
    methods = explain(config, problem)
    warnings = check(problem)
    for number, text in enumerate(methods):
        say_labelled("" if number else "method", text, LABEL_WIDTH)
    for warning in warnings:
        say(f"Warning: {warning}", "yellow")
    say("No mistakes found.")
    return 0
