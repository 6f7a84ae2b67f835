"""What each key means, as `khorder train --help` says it. The keys' types are in schema.py."""

SECTIONS = {
    "The network": {
        "p": "The order of the polynomial basis",
        "hd": "Hidden layers of the inner net",
        "hw": "Width of the inner net",
        "gd": "Hidden layers of the outer net",
        "gw": "Width of the outer net; gw=2hw ties it to hw",
        "inner_outputs": "Outputs of the inner net; the paper has 2d+1",
        "activation": "tanh, relu, silu or sin",
        "activate_inner": "Whether the activation also follows the inner net's outputs",
        "tanh_gain": "The factor on a tanh net's initial weights",
        "input_std": "The spread of the input layer's initial weights; 0 leaves them as they are",
        "model.options": "One of the model's own arguments",
    },
    "When to stop": {
        "accuracy": "The relative L2 error to aim for, where khorder chooses the network; "
        "null keeps the first plan",
        "budget": "The work to plan for, in seconds of a two-core laptop. It reads no clock, so "
        "runs repeat",
        "minutes": "A limit on training time by the clock",
        "steps": "Steps of all stages together",
        "tolerance": "The relative residual at which Gauss-Newton stops",
    },
    "Training": {
        "then": "The stages after the first optimizer: auto, [], lbfgs, or "
        "'[{name:lbfgs,steps:200},gauss_newton]'",
        "points": "Points inside the domain, in each step",
        "boundary_points": "Points on the boundary, in each step",
        "weights": "How loss terms are weighted: scaled, annealing or fixed",
        "beta": "The weight of the boundary's loss",
        "boundary_loss": "mean, over the whole boundary; or sum, over its faces",
        "seed": "Of the initial weights and the points",
        "optimizer.lr": "The learning rate",
        "optimizer.decay": "The factor by which the rate falls",
        "optimizer.decays": "How many times in a run it falls",
        "optimizer.beta1": "Decay of the gradient's running mean",
        "optimizer.beta2": "Decay of the running mean of its square",
        "optimizer.warmup": "Steps over which the rate rises",
        "optimizer.cooldown": "The last share of the stage, in which steps shrink to zero",
        "optimizer.refresh": "Steps between updates of the eigenbases",
        "optimizer.history": "Past steps that L-BFGS remembers",
        "optimizer.resample": "Steps on one set of points",
        "optimizer.damping": "The damping; Gauss-Newton's at its first step",
        "optimizer.momentum": "The share of a step that the next one starts from",
        "optimizer.relax": "What divides the damping after a good step",
        "sampler.pool": "Values of each coordinate, for pooled points",
        "sampler.edges": "The share of points that crowd towards the edges",
        "sampler.corners": "Whether re-entrant corners get singular terms",
        "sampler.follow": "The share of points that go where the residual is large",
    },
    "The machine and the output": {
        "device": "auto, cpu, cuda, cuda:N or mps",
        "dtype": "float32 or float64",
        "threads": "Threads of one run; by default torch's choice, less any busy processors",
        "jobs": "Runs of a sweep that train at once",
        "out": "The folder to write; by default a new one in outputs/",
        "overwrite": "Replaces the run or sweep in out",
        "spectrum": "Records the error at frequencies 2, 4, 8 and 16, for a 2D problem with exact",
        "slice": "What solution.png shows: slice.axes=x,z picks the plane, slice.y=0.5 holds a "
        "variable, and slice.t=0,0.5,1 gives a panel for each value",
    },
}
"""Heading -> key -> meaning."""
