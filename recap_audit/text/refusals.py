"""Whether an answer says, even in part, that it lacks the information.

Refusals are recognised widely in English, and by a few phrases in German, French, Spanish, Chinese and Japanese.
"""

import re

_SOURCE = (
    r"(?:contexts?|documents?|documentation|docs|passages?|sources?|texts?|articles?|information|excerpts?|results"
    r"|evidence|data|snippets?|knowledge base|chunks?|materials?|content|files?)"
)
_NOT = r"(?:\s+not|n['’]?t)"
_TELL = (
    r"(?:mention|contain|provide|specify|include|say|state|name|give|cover|address|indicate|offer|have|answer|identify"
    r"|list|discuss|describe|tell|explain|show|reveal|appear|seem)"
)
_REFUSAL = re.compile(
    "|".join(
        (
            rf"(?:insufficient|inadequate|(?:not|n['’]t) (?:enough|sufficient))\s+(?:\w+\s+)?(?:{_SOURCE}|details?)\b",
            rf"\b{_SOURCE}\s+(?:\w+\s+){{0,2}}(?:is|are|was|were)\s+(?:insufficient|not enough|not sufficient|silent)",
            rf"\b{_SOURCE}\s+(?:\w+\s+){{0,3}}?(?:do|does|did){_NOT}\s+(?:\w+ly\s+)?{_TELL}\b",
            rf"\b{_SOURCE}\s+(?:\w+\s+){{0,2}}(?:lacks?|(?:says?|contains?) nothing)\b",
            r"\b(?:not|isn['’]t|aren['’]t)\s+(?:\w+ly\s+)?(?:mentioned|specified|stated)\b",
            rf"\b(?:not|isn['’]t)\s+(?:\w+\s+){{0,2}}in the\s+(?:\w+\s+)?{_SOURCE}\b",
            r"\bno\s+(?:\w+\s+)?(?:information|mention|context)\b",
            r"\bno\s+relevant\s+\w+",
            rf"\bnone of the\s+(?:\w+\s+)?{_SOURCE}\b",
            rf"\b(?:do|does){_NOT}\s+have\s+(?:enough|sufficient|any|that|this|the)\s+(?:\w+\s+)?{_SOURCE}\b",
            rf"\bI\s+(?:do|did){_NOT}\s+(?:know|have|see|find)\b",
            r"\bI(?:['’]m| am| was)(?:\s+not|n['’]t)?\s+(?:(?<=t )sure|unable|(?<=t )able)\b",
            rf"\bno\s+(?:\w+\s+)?{_SOURCE}\s+(?:w\w+\s+)?(?:found|retrieved|available|provided)\b",
            rf"\b{_SOURCE}\s+(?:is|are|was|were)(?:{_NOT}\s+|\s+un)(?:available|provided|found|included)\b",
            rf"\b(?:I|we)\s+(?:cannot|can['’]t|could{_NOT})\s+(?:\w+\s+)?(?:find|tell|say|help|provide|confirm)\b",
            r"\b(?:cannot|can['’]t|unable to|not possible to|impossible to)\s+"
            r"(?:be\s+)?(?:\w+ly\s+)?(?:answer|determin)",
            r"^\W*(?:unknown|unanswerable|empty response|insufficient|n/a|"
            r"no answer(?: found)?|not (?:found|available|provided))\W*$",
            r"nicht genügend Informationen|keine Informationen|weiß (?:es )?nicht",
            r"pas (?:assez|suffisamment) d['’]informations?|aucune information|je ne sais pas",
            r"no (?:hay|tengo) (?:suficiente )?información|información insuficiente|no lo sé",
            "信息不足|无法回答|无法确定|没有提到|未提及|情報が(?:不足|ありません)|わかりません|記載されていません",
        )
    ),
    re.IGNORECASE,
)


def is_refusal(answer: str) -> bool:
    return not answer.strip() or bool(_REFUSAL.search(answer))
