"""One run with plain events and switches, whose crossings and output come from the kernel.

Whatever is not plain goes to `driver.py`, which starts the run again: any error, too.
"""

from __future__ import annotations

from contextlib import suppress

from compartmental.engine.compiled.control import CROSSED, DONE, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.compiled.transcript import Transcript
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.plain_events import NotPlain, PlainCourse, are_plain
from compartmental.engine.progress import run_reached
from compartmental.engine.stepping import FUTILE, MOST_CROSSINGS
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


def can_drive(system: System) -> bool:
    dynamics = system.cached(Discontinuities)
    is_watched = not dynamics.surfaces or dynamics.regime().field.watched
    return bool(is_watched) and not dynamics.pasts and are_plain(system)


def drive_plainly(
    system: System,
    given: Given,
    span: tuple[float, float],
    times: Array,
    control: Control,
    keeps_steps: bool,
) -> Transcript | None:
    """None if the run is not plain after all."""
    course = PlainCourse(system, given, *span)
    runner = Runner(control, course.dynamics.longest_step(given, *span))
    length = machine_for(course.dynamics.regime().field).length
    transcript, switches = Transcript(runner, length, times, span, keeps_steps), course.switches
    crossings = futile = 0
    with suppress(NotPlain):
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
            watch = _begin(course, transcript)
            runner.tighten(crossings)
            if course.events_applied > applied:
                transcript.write(began, moment[-1])
                transcript.stand(*moment)
            _finish(course, transcript)
            crossed = switches.crossed(watch[1::2].tolist())
            switches.arrive(course.time, course.point, crossed)
            crossings += bool(crossed)
            is_futile = crossed and course.time - began < FUTILE * (span[1] - span[0])
            if (futile := futile + 1 if is_futile else 0) > 1:
                break
            run_reached(course.time, *span)
    return None


def _begin(course: PlainCourse, transcript: Transcript) -> Array:
    """Set up a stretch. Gives the rows in which the kernel watches for crossings."""
    field, runner = course.switches.regime.field, transcript.runner
    if course.dynamics.surfaces and not field.watched:
        raise NotPlain
    if (machine := machine_for(field)).length != transcript.states.shape[1]:
        raise NotPlain
    runner.begin(machine, course.inputs, course.time, course.stop, course.point)
    watch = runner.memory[machine.watch_row : machine.watch_row + len(field.watched)]
    watch[:] = course.switches.watch()
    return watch


def _finish(course: PlainCourse, transcript: Transcript) -> None:
    """Go on to the next stop, or to a crossing."""
    runner, began, stop = transcript.runner, course.time, course.stop
    status = transcript.follow(course.switches.regime, course.inputs, began, stop)
    if status not in (DONE, CROSSED):
        raise NotPlain
    course.point = runner.state.copy()
    course.time = (
        stop if status == DONE else min(began + runner.memory.item(Register.ELAPSED), stop)
    )
