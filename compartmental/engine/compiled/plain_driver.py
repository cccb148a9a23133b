"""One run with events and switches, whose crossings and output come from the kernel.

If the kernel stalls or cannot watch a surface, `driver.py` starts the run again.
"""

from __future__ import annotations

from compartmental.engine.compiled.control import CROSSED, DONE, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.compiled.transcript import Transcript
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.plain_events import NotPlain, PlainCourse, WholeCourse
from compartmental.engine.progress import run_reached
from compartmental.engine.stepping import FUTILE, MOST_CROSSINGS
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


def can_drive(system: System) -> bool:
    dynamics = system.cached(Discontinuities)
    is_watched = not dynamics.surfaces or dynamics.regime().field.watched
    return bool(is_watched) and not dynamics.pasts


def drive_plainly(
    system: System,
    given: Given,
    span: tuple[float, float],
    times: Array,
    control: Control,
    room: float,
) -> Transcript | None:
    """None if the driver must take over."""
    try:
        return _drive(PlainCourse(system, given, *span), given, times, control, room)
    except NotPlain:
        return _drive(WholeCourse(system, given, *span), given, times, control, room)


def _drive(
    course: PlainCourse | WholeCourse,
    given: Given,
    times: Array,
    control: Control,
    room: float,
) -> Transcript | None:
    span = course.time, course.end
    runner = Runner(control, course.dynamics.longest_step(given, *span))
    length = machine_for(course.dynamics.regime().field).length
    transcript, switches = Transcript(runner, length, times, span, room), course.switches
    crossings = futile = 0
    for _ in range(MOST_CROSSINGS):
        course.arrive()
        began, applied = course.time, course.events_applied
        moment = switches.regime, course.inputs.copy(), began, course.point.copy()
        if began >= course.end:
            transcript.write(began, course.point)
            transcript.stand(*moment)
            return transcript
        course.depart()
        while switches.depart(began, course.point):
            course.depart()
        if (watch := _begin(course, transcript)) is None:
            break
        runner.tighten(crossings)
        if course.events_applied > applied:
            transcript.write(began, moment[-1])
            transcript.stand(*moment)
        status = transcript.follow(switches.regime, course.inputs, began, stop := course.stop)
        if status not in (DONE, CROSSED):
            break
        reached = began + runner.memory.item(Register.ELAPSED)
        course.move(stop if status == DONE else min(reached, stop), runner.state)
        crossed = switches.crossed(watch[1::2].tolist())
        switches.arrive(course.time, course.point, crossed)
        crossings += bool(crossed)
        is_futile = crossed and course.time - began < FUTILE * (span[1] - span[0])
        if (futile := futile + 1 if is_futile else 0) > len(course.dynamics.surfaces):
            break
        run_reached(course.time, *span)
    return None


def _begin(course: PlainCourse | WholeCourse, transcript: Transcript) -> Array | None:
    """Set up a stretch. Gives the rows in which the kernel watches for crossings, if it can."""
    field, runner = course.switches.regime.field, transcript.runner
    if course.dynamics.surfaces and not field.watched:
        return None
    if (machine := machine_for(field)).length != transcript.states.shape[1]:
        return None
    runner.begin(machine, course.inputs, course.time, course.stop, course.point)
    runner.heed_seeds()
    watch = runner.memory[machine.watch_row : machine.watch_row + len(field.watched)]
    watch[:] = course.switches.watch()
    return watch
