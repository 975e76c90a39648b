"""Notes: what a status adds to the message of its code.

A status holds a note as a number, and stored files hold statuses. So a number never changes, while
its words may. A new note takes any unused number below 2³¹.
"""

import enum
import zlib


class Note(enum.IntEnum):
    """The notes with fixed words. Those on a law's arguments come from `argument_note`."""

    NONE = 0
    ERRORS_ADD_UP = 876028334
    STATIC_STATE_DEGENERATE = 1365018664
    FEW_ANCESTORS = 2098250440
    FEW_PREDICTIVE_DRAWS = 1138984630
    START_UNDETERMINED = 1628030237
    UNTWISTED = 421422156
    GAUSSIAN_FILTERING_LAWS = 1003040003
    DEFENSIVE_QUARTER = 1711359248
    DEFENSIVE_NINE_TENTHS = 1566039751
    CHECK_FILTERS_HIGHER = 1531239172
    ENSEMBLE_APPROXIMATION = 1994000001
    ENSEMBLE_OUT_OF_RANGE = 1994000002
    FEW_MEMBERS = 1994000003
    FEW_DRAWN_PATHS = 1994000051
    STATES_ONLY = 1994000052
    LIKELIHOOD_ONLY = 1994000053
    LIMIT_UNKNOWN = 1994000101
    COUNT_OVERFLOW = 1994000102


_WORDS: dict[int, str] = {
    Note.ERRORS_ADD_UP: "That step was only the worst of many whose errors add up. The filtering "
    "laws are sound, but the log-likelihood needs more particles.",
    Note.STATIC_STATE_DEGENERATE: "A part of the state has no noise, so resampling has left one "
    "value of it, and more particles will help little.",
    Note.FEW_ANCESTORS: "Here it is only the smoother that has collapsed: without a transition "
    'density it follows ancestors, and few are left at the early steps. Use smoother="fixed_lag".',
    Note.FEW_DRAWN_PATHS: "Here it is only the smoother that has collapsed: from that step on, its "
    "paths share few values of the entries that are drawn. The log-likelihood is not affected.",
    Note.STATES_ONLY: "Here it concerns the filtering laws alone. The log-likelihood comes from "
    "another run, which is sound.",
    Note.LIKELIHOOD_ONLY: "Here it concerns the log-likelihood alone. The filtering laws come from "
    "another run, whose weights held.",
    Note.FEW_PREDICTIVE_DRAWS: "Here it is the draws behind that row's `log_density` that are few. "
    "Raise `n_draws`.",
    Note.START_UNDETERMINED: "The start is diffuse, so the data alone must determine it. Look for "
    "too few rows, a covariate that is constant or a combination of others, or a season without a "
    "single count.",
    Note.UNTWISTED: "The method ran untwisted, as a bootstrap filter, since the twist's fit failed "
    "or an observation density is not log-concave. Twisted() twists all the same.",
    Note.GAUSSIAN_FILTERING_LAWS: "A part of the state has no noise or starts diffuse, or the "
    "states are too slow or too many for the particles. So the filtering laws are the twist's "
    "Gaussian approximation. The log-likelihood is not affected.",
    Note.DEFENSIVE_QUARTER: "Pilot runs showed that the twist alone is noisy or misses part of the "
    "posterior, so a quarter of the particles ignore it.",
    Note.DEFENSIVE_NINE_TENTHS: "Pilot runs showed that the posterior has several modes or that "
    "the twist does not help, so nine in ten particles ignore it.",
    Note.LIMIT_UNKNOWN: "Here it is only that NumPyro's censored laws hold no limit, so draws and "
    "their summaries are of the values before censoring.",
    Note.COUNT_OVERFLOW: "Here a drawn count passed the largest integer and was cut to it, so "
    "means and variances are too small. Look for an explosive or very uncertain log mean.",
    Note.CHECK_FILTERS_HIGHER: "Independent filters that search more widely found a far higher "
    "likelihood.",
    Note.ENSEMBLE_APPROXIMATION: "The ensemble Kalman filter is an approximation: it updates the "
    "states linearly, and its log-likelihood is that of Gaussian predictions.",
    Note.FEW_MEMBERS: "Here the members are too few for what each row tells, so the update is "
    "largely sampling error even where the predictions fit. Raise `n_particles`.",
    Note.ENSEMBLE_OUT_OF_RANGE: "The ensemble Kalman filter needs observations of finite variance, "
    "and its update can move a state to any real value. Write a positive state in logs, or use a "
    "particle method.",
}
# Its number in online states of version 2.
_WORDS[644468029] = _WORDS[Note.GAUSSIAN_FILTERING_LAWS]

# What ran, after a choice at run time. {0} is the method's name and {1} its size: Twisted, (1024).
_WHAT_RAN: dict[int, str] = {
    Note.UNTWISTED: "Bootstrap{1}",
    Note.DEFENSIVE_QUARTER: "{0}{1} with defensive=0.25",
    Note.DEFENSIVE_NINE_TENTHS: "{0}{1} with defensive=0.9",
}


def argument_note(source: str, fault: str) -> int:
    """The note on a faulty argument of the model's law `source`.

    Any class may have one, so no list could hold them all. The number is a checksum of the words,
    which are therefore part of the stored formats.
    """
    words = f"In `{source}`, {fault}."
    number = zlib.crc32(words.encode()) >> 1 or 1
    _WORDS[number] = words
    return number


def words_of(note: int) -> str:
    """The note's sentences, or nothing if it has none."""
    return _WORDS.get(note, "")


def label_after(note: int, label: str) -> str:
    """A method's label, such as "Twisted(1024)", changed by any choice that the note tells of."""
    name, bracket, size = label.partition("(")
    return _WHAT_RAN.get(note, "{0}{1}").format(name, bracket + size)
