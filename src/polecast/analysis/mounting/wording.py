"""Words what the answers of `sweep` and `place` have in common: evidence, doubts and method."""

import numpy as np
import shapely

from polecast.analysis.mounting.confirmation import (
    FEW_TRACKS,
    LOOKS,
    MET,
    NOT_MET,
    UNDECIDED,
    Candidate,
)
from polecast.analysis.mounting.region import CELL_M, PROBE_M
from polecast.analysis.mounting.scenery import CHECKED_SCENERIES, describe_site
from polecast.analysis.mounting.study import Study
from polecast.analysis.mounting.traffic import SEED_S, start_span_s
from polecast.core.names import counted

VERDICT_WORDS = {MET: "yes", NOT_MET: "no", UNDECIDED: "undecided"}


def need_text(study: Study) -> str:
    """Return all the requirements as one phrase."""
    return " and ".join(map(str, study.question.goals))


def share_texts(study: Study, candidate: Candidate) -> list[str]:
    """Return the candidate's share for each goal: in its worst scenery, if it was checked."""
    goals = study.question.goals
    if not candidate.seen:
        return [study.joint_share(goal, candidate.mounts).share_text(-1) for goal in goals]
    shares = candidate.shares()
    return [shares.share_text((shares.mean[:, g].argmin(), g)) for g in range(len(goals))]


def evidence(study: Study, candidate: Candidate, opening: str) -> list[str]:
    """Return sentences on what a candidate sees, and on which traffic. `opening` is `It sees`."""
    goals = study.question.goals
    parts = zip(share_texts(study, candidate), goals, strict=True)
    text = f"{opening} {', and '.join(f'{share} of {goal.subject}' for share, goal in parts)}"
    if not candidate.seen:
        return [f"{text}."]
    shown = []
    if study.question.needs and study.verdict_of(candidate) == UNDECIDED:
        lows = np.floor(100 * candidate.shares().low.min(axis=0))
        if (lows > 0).all() and np.sum(candidate.tracks, axis=0).min() >= FEW_TRACKS:
            shown = [f"This does show at least {' and '.join(f'{low:g}%' for low in lows)}."]
    if study.kind == "replayed":
        return [
            f"{text}, in the later half of the recording. The earlier half made the choice.",
            *shown,
        ]
    sentences = [f"{text}, in {traffic_text(len(candidate.seen))} that did not make the choice."]
    if study.varies_scenery:
        mean = candidate.shares().mean[:, 0]
        sentences.append(
            f"That is in the worst of {CHECKED_SCENERIES} invented sceneries, which did not make "
            f"the choice either. The best gives {mean[1:].max():.1%}, and the site without "
            f"invented scenery gives {mean[0]:.1%}."
        )
    return sentences + shown


def traffic_text(seeds: int) -> str:
    """Return the amount of traffic in so many seeds."""
    return f"{seeds * SEED_S / 60:g} minutes of traffic from {seeds} seeds"


def what_would_settle(study: Study, candidate: Candidate) -> str:
    """Return a sentence on what would settle an undecided candidate."""
    goals = study.question.goals
    if study.kind == "frames":
        return "Leave out --frames to settle it: the study then checks its choice on other traffic."
    if study.kind == "replayed":
        more = "" if candidate.seen else f", with {2 * FEW_TRACKS} tracks of each required class,"
        return (
            f"Replayed traffic cannot be sampled again. A longer recording{more} would settle it; "
            "if the file holds more, raise duration_s or --frames."
        )
    if any(goal.share == 1 for goal in goals):
        return "No sample can prove 100%. Require a little less, such as 99%."
    seeds = candidate.seeds_to_settle(goals)
    if study.ending != "budget":
        return (
            "It is too near the requirement, or its class is too rare, for more traffic to "
            "settle it. Change the requirement by a point or two, or try other mounts."
        )
    if seeds is None:
        return (
            "A larger --budget narrows the range, but the share is so near the requirement that "
            f"even {traffic_text(LOOKS[-1])} may not settle it. Changing the requirement by two "
            "or three points would."
        )
    times = (study.choosing_seeds + seeds) / len(study.counts)
    return (
        f"About {traffic_text(seeds)} would probably settle it. Give a --budget of "
        f"{np.ceil(times + 0.3):g} times the seconds that this study took."
    )


def cautions(study: Study, candidate: Candidate) -> list[str]:
    """Return sentences on all that limits the answer."""
    question, scenario, sentences = study.question, study.question.scenario, []
    if study.ending == "budget":
        sentences.append(
            f"The time budget ended the study after {len(study.counts)} seeds. With a larger "
            "--budget, or on a faster machine, it goes on from the same seeds."
        )
    elif study.ending == "limit":
        sentences.append(f"The study ended at its limit of {len(study.counts)} seeds.")
    if study.kind == "scripted":
        sentences.append("The traffic is scripted, so this holds for that script alone.")
    else:
        found = study.sightings(candidate.mounts)
        if (tracks := min(found.of(goal).tracks for goal in question.goals)) < FEW_TRACKS:
            sentences.append(
                f"This rests on only {counted(tracks, 'track')}, so intervals may be too narrow."
            )
        if not study.is_checked:
            sentences.append(
                f"The choice was made on these same {study.shown.traffic.frame_count} frames, so "
                "expect less on other traffic."
            )
    if (sampler := scenario.traffic.sampler) and not sampler.arrangement:
        sentences.append(
            "The sampler puts objects only where the scenario's own sensors see them, which "
            "favours mounts like those. Replayed tracks give a fair comparison, and so does "
            "traffic.sampler.arrangement: traffic."
        )
    for unit in (question.mounts[k].unit for k in candidate.mounts):
        road = study.site.road
        if (
            road
            and unit.pole_height_m != 0
            and shapely.contains_xy(road.carriageway, *unit.position_m)
        ):
            sentences.append(
                "Warning: the pole of {} at ({:.1f}, {:.1f}) stands in the carriageway. Move it, "
                "or hang the sensor from a gantry.".format(unit.name, *unit.position_m)
            )
    return sentences + describe_site(scenario, study.site, study.varies_scenery)


def method(study: Study) -> list[str]:
    """Return the paragraphs of a report that describe the method."""
    question, sample = study.question, study.shown.traffic
    scenario, mounts = question.scenario, counted(len(question.mounts), "mount")
    if study.kind == "sampled":
        traffic = (
            f"Each seed gives {sample.frame_count} frames, {sample.step_s:g} s apart, from a "
            f"random time in the {start_span_s(scenario):g} s after the warm-up. All seeds derive "
            f"from seed {scenario.seed}. The first {study.choosing_seeds} chose among {mounts}, "
            f"and {len(study.counts) - study.choosing_seeds} others checked the choice. Intervals "
            "come from the differences between seeds. Those of the answer are wider, to allow "
            f"for every candidate and for up to {len(LOOKS)} looks at each."
        )
    else:
        traffic = (
            f"The {mounts} saw the same {sample.frame_count} frames "
            f"({sample.frame_count * sample.step_s:g} s, seed {scenario.seed}). Intervals come "
            "from a bootstrap over whole tracks, and leave out how one period differs from another."
        )
    return [
        f"The region is {question.region.description}. A sighting is one object in one frame. It "
        f"is seen if it has at least {question.min_points} {question.counted}s. Hidden objects "
        "and those out of view count as unseen. Figures in brackets are 95% intervals. They cover "
        "the sampling error of the traffic, not the error of the model.",
        traffic,
        f"A {CELL_M:g} m cell is covered if at least {question.min_points} rays would reach a "
        f"probe {PROBE_M:g} m tall that fills it, with no traffic and no lost returns."
        + " Coverage and point clouds leave out the invented scenery."
        * study.varies_scenery,
    ]
