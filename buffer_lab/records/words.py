"""What the words in a log's cells mean."""

import contextlib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_lab.records.spreadsheets import fold
from buffer_lab.records.spreadsheets.tables import is_error

MAINTENANCE = ("none", "preventive", "corrective")
NONE, PREVENTIVE, CORRECTIVE = range(3)
UNKNOWN = -1  # A condition, a load or a maintenance that the row does not give.
MAX_LOAD = 1.5

Reader = Callable[[str], int]

_BLANKS = {"", "-", "\u2013", "\u2014", "?", "na", "n/a", "nan", "null", "none"}

_YES = "1,yes,y,true,t,x,ja,wahr,oui,vrai,si,s\xed,sim,verdadero,vero,waar"
_NO = "0,no,n,false,nein,falsch,non,faux,nee,n\xe3o,falso,onwaar"
_FAILED = (
    "f,fail,fails,failure,failures,broken,broke,breakdown,dead,died,death,event,observed,exact,"
    "complete,uncensored,not censored,corrective,cm"
)
_SUSPENDED = (
    "s,c,rc,susp,suspend,suspension,suspensions,censor,censored,right censored,right-censored,"
    "running,still running,working,operating,in service,in-service,active,alive,ok,survived,"
    "survivor,not failed,no failure,unfailed,preventive,pm"
)
_DONE = (
    "close,closed,comp,complete,completed,finished,resolved,teco,clsd,cnf,inprg,in progress,"
    "started,open,ok,repaired,fixed,erledigt,abgeschlossen"
)
_NOT_DONE = (
    "can,canc,cancel,canceled,rejected,deleted,dlfl,void,duplicate,storniert,wappr,appr,wsch,"
    "crtd,planned,scheduled,requested,draft"
)


def is_blank(text: str) -> bool:
    """Whether a cell says that it has nothing to say."""
    return not text[:1].isdigit() and fold(text) in _BLANKS


def word(text: object) -> str:
    """Folded text, with 3.0 as 3, and without the apostrophe that keeps '+1 from a formula."""
    return re.sub(r"^(\d+)[.,]0+$|^'(?=[-+=@])", r"\1", fold(str(text)))


def machine_key(text: str) -> str:
    """What the spellings of a machine's name share: '01' is '1', and 'Pump-north' 'Pump north'."""
    numbered = re.sub(r"\d+", lambda digits: f"<{digits[0].lstrip('0')}>", word(text))
    return re.sub(r"(?<=.)[-./# ]+(?=.)", "", numbered)


def chosen_groups(names: Sequence[str], choice: str | None) -> list[int]:
    """The positions of the groups that a stage's or a group's name means."""
    stages = [name.partition(".")[0] for name in names]
    check_choice("subsystem", choice, dict.fromkeys([*stages, *names]))
    return [i for i, name in enumerate(names) if choice in (None, name, stages[i])]


def subsystem_reader(names: Sequence[str], meanings: Mapping[Any, Any]) -> Reader:
    """A group's position, or len(names) for none.

    'lathes.small' is also 'small', if no other group is, and so is its machine 'Small-02'.
    """
    short = [name.rpartition(".")[2] for name in names]
    synonyms = {"up": "upstream", "down": "downstream"}
    synonyms |= {name.replace(".", " "): name for name in names}
    synonyms |= {end: name for end, name in zip(short, names, strict=True) if short.count(end) == 1}
    advice = "What is no part of the line is none. To read one alone, pass --subsystem NAME."
    read = _vocabulary("subsystem", "--side", [*names, "none"], synonyms, meanings, advice=advice)

    def read_numbered(text: str) -> int:
        try:
            return read(text)
        except InputError:
            with contextlib.suppress(InputError):
                return read(re.sub(r"(?<=\D)[-_./# ]*\d+$", "", text))
            raise

    return read_numbered


def condition_reader(conditions: int, meanings: Mapping[Any, Any]) -> Reader:
    """A condition from 0, where N - 1 is failed, N under PM and N + 1 under repair."""
    labels = (*map(str, range(1, conditions)), "D", "PM", "CM")
    read = _vocabulary("condition", "--grade", labels, {"failed": "D"}, meanings, UNKNOWN)
    return lambda text: UNKNOWN if is_error(text) else read(text)


def maintenance_reader(meanings: Mapping[Any, Any]) -> Reader:
    """NONE, PREVENTIVE or CORRECTIVE."""
    synonyms = {"no": "none"} | dict.fromkeys(("pm", "preventative"), "preventive")
    synonyms |= dict.fromkeys(("cm", "breakdown", "failure", "failed"), "corrective")
    advice = "Work that does not renew the machine, such as a lubrication round, is none."
    return _vocabulary("maintenance", "--work", MAINTENANCE, synonyms, meanings, NONE, advice)


def order_status_reader(meanings: Mapping[Any, Any]) -> Reader:
    """1 for an order that was not carried out, and else 0."""
    synonyms = dict.fromkeys(_DONE.split(","), "done")
    synonyms |= dict.fromkeys(_NOT_DONE.split(","), "cancelled")
    advice = "If every order was carried out, pass --column status=none."
    return _vocabulary("status", "--status", ("done", "cancelled"), synonyms, meanings, 0, advice)


def status_reader(
    texts: Collection[str], of_censoring: bool, meanings: Mapping[Any, Any]
) -> Reader:
    """1 for a failure and 0 for a suspension, in a column with these texts.

    Yes means failed, or in a column `of_censoring` suspended. Where the only mark is a yes, an
    empty cell is a no.
    """
    used = {word(text).rstrip(".") for text in texts}
    yes = set(_YES.split(","))
    no = set(_NO.split(","))
    if "t" in used:  # Beside T, F is false.
        no.add("f")
    if "" in used and len(used) == 2 and used - {""} <= yes | {"censored", "suspended"}:
        no.add("")
        of_censoring |= not used & yes
    failed, suspended = (no, yes) if of_censoring else (yes, no)
    synonyms = dict.fromkeys(_FAILED.split(","), "failed")
    synonyms |= dict.fromkeys(_SUSPENDED.split(","), "suspended")
    if "n" in used:  # Beside N, S may be 'si'.
        del synonyms["s"]
    synonyms |= dict.fromkeys(failed, "failed") | dict.fromkeys(suspended, "suspended")
    labels = ("suspended", "failed")
    return _vocabulary("status", "--status", labels, synonyms, meanings)


def read_load(text: str, in_percent: bool = False) -> float:
    """A share of the nominal rate, which may be a little above 1."""
    if is_blank(text) or is_error(text):
        return UNKNOWN
    with contextlib.suppress(ValueError):
        load = float(fold(text).rstrip("% ").replace(",", "."))
        load /= 100 if in_percent or fold(text).endswith("%") else 1
        if 0 <= load <= MAX_LOAD:
            return load
    raise InputError(
        f"the load '{text:.60}' is not a share of the nominal rate. Write it from 0 to 1, or with "
        "a percent sign in the cell or the header."
    )


def _vocabulary(
    column: str,
    option: str,
    labels: Sequence[str],
    synonyms: Mapping[str, str],
    meanings: Mapping[Any, Any],
    blank: int | None = None,
    advice: str = "",
) -> Reader:
    """A reader of the column's words: the labels, their usual synonyms and the user's own.

    In those, * stands for any text.
    """
    known = {word(text): labels.index(label) for text, label in synonyms.items() if label in labels}
    known |= {word(label): i for i, label in enumerate(labels)}
    words = dict.fromkeys(_BLANKS, blank) if blank is not None else {}
    # On a scale of the user's own, a number that was not mapped must not keep our meaning.
    is_users_scale = any(word(text).isdigit() for text in meanings)
    words |= {text: i for text, i in known.items() if not (is_users_scale and text.isdigit())}

    def read(text: str) -> int:
        for given, meaning in meanings.items():
            if re.fullmatch(re.escape(word(given)).replace(r"\*", ".*"), word(text)):
                if word(meaning) not in known:
                    raise InputError(
                        f"{option} {given}={meaning}: there is no {column} '{meaning}'. "
                        f"Choose from: {', '.join(labels)}."
                    )
                return known[word(meaning)]
        text = text if word(text) in words else text.removesuffix(".") or text
        if word(text) not in words:
            text = " ".join(text.split())
            raise InputError(
                f"the {column} '{text:.60}' is not known. Correct it, or say which of "
                f'{", ".join(labels)} it means, as in {option} "{text:.60}=MEANING".'
                + f" {advice}".rstrip()
            )
        # Two groups' names may differ only in case.
        return labels.index(text) if text in labels else words[word(text)]

    return read
