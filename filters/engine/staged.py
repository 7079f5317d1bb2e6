"""The steps of the two-stage filters. Settings: the number of biases, then 1 for information."""

from kalmon.filters.algebra import DIVERGED, REPAIRED, Array, check, wrap_angle
from kalmon.filters.engine.loop import Job, Plan, Step, drive
from kalmon.filters.engine.model import Model, Space, evaluate, subtract
from kalmon.filters.jit import inline, primitive
from kalmon.filters.two_stage import (
    draw_stages,
    join,
    predict_stages,
    split,
    stages,
    update_stages,
    update_stages_information,
)


@inline
def _predict(step: Step, motion: Model, space: Space) -> int:
    biases = int(step.settings[0])
    state = stages(step.kept, len(step.mean) - biases, biases)
    health = draw_stages(state, step.rule, space.points, step.work)
    health = max(health, evaluate(motion, space.points, space.images))
    health = max(health, predict_stages(state, space.images, step.rule, motion.noise, step.work))
    join(state, step.mean, step.covariance)
    joint_health = check(step.mean, step.covariance, step.work)
    if joint_health == REPAIRED:
        # P₁ is a difference, and one that rounding has wiped out would pass for certainty.
        split(step.mean, step.covariance, state, step.work)
    for i in range(len(state.free_mean)):
        if motion.angles[i]:
            state.free_mean[i] += wrap_angle(step.mean[i]) - step.mean[i]
    return max(health, joint_health)


@inline
def _update(
    step: Step, sensor: Model, space: Space, measurement: Array, gate: float, innovation: Array
) -> tuple[int, int, float, float]:
    mean, covariance, kept, rule, settings, _, work = step
    state = stages(kept, len(mean) - int(settings[0]), int(settings[0]))
    images, near = space.images, space.value
    health = draw_stages(state, rule, space.points, work)
    health = max(health, evaluate(sensor, space.points, images))
    # An angle is given in the turn nearest to its prediction.
    for i in range(len(near)):
        near[i] = 0.0
        if sensor.angles[i]:
            for p in range(len(images)):
                near[i] += rule.mean_weights[p] * images[p, i]
    subtract(measurement, near, sensor.angles, innovation)
    for i in range(len(near)):
        near[i] += innovation[i]
    arguments = (state, images, rule, near, sensor.noise, gate, innovation, work)
    report = update_stages_information(*arguments) if settings[1] else update_stages(*arguments)
    if health != DIVERGED:
        join(state, mean, covariance)
    return max(health, check(mean, covariance, work)), report[0], report[1], report[2]


@primitive
def run_staged(plan: Plan, job: Job, n: int, m: int) -> None:
    """A point rule with the biases in a filter of their own."""
    drive(_predict, _update, plan, job, n, m)
