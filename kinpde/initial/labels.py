"""Labelled agents for the discrete model, which knows its leaders by their rows."""

import numpy as np

from kinpde.errors import NoticeText
from kinpde.initial.start import Sample
from kinpde.models.discrete import GuidingLeaders


def leaders_last(sample: Sample, leaders: GuidingLeaders) -> tuple[Sample, list[NoticeText]]:
    """The sample with its leaders in the last rows, and notices if the model overrules it."""
    if sample.label is None or not (leading := sample.label > 0.5).any():
        return sample, []
    if leading.sum() != leaders.count:
        return sample, [
            NoticeText(
                "overruled_labels",
                f"{leading.sum()} agents are labelled as leaders, but model.leaders.count = "
                f"{leaders.count}, so the labels were not used; make the two agree",
            )
        ]
    moved = NoticeText(
        "overruled_labels",
        f'the given leaders were moved by model.leaders.placement = "{leaders.placement}"; '
        'set it to "random" to leave them where they are',
    )
    ordered = sample.taken(np.argsort(leading, kind="stable"))
    return ordered, [moved] * (leaders.placement != "random")
