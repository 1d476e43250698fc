import pytest

from recap_audit.text.reasoning import strip_reasoning


@pytest.mark.parametrize(
    "reasoning",
    [
        "<think>Hm.</think>",
        "\n<think>\nHm.\n</think>\n\n",
        "Let me see.\n</think>\n\n",
        "Let me see.</think>",
        "Let me see. </think> ",
        'If so I would write {"verdict": "IRRELEVANT"}.\n</think>\n',
        '{"verdict": "IRRELEVANT"} is my first guess.</think>',
        "</think>",
        "<think>The page quotes a </think> tag, oddly.\n</think>\n",
        "<think>One.</think>\n<think>Two.</think>\n",
        "<thinking>Hm.</thinking>\n",
        "<reasoning>Hm.</reasoning>",
        "[THINK]Hm.[/THINK]",
        "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant<|channel|>final<|message|>",
    ],
)
@pytest.mark.parametrize("reply", ["Ansa built it.", '{"verdict": "NEW_TOPIC"}'])
def test_reasoning_is_dropped(reasoning, reply):
    assert strip_reasoning(reasoning + reply) == reply


def test_reasoning_that_never_closes_leaves_no_reply():
    assert strip_reasoning('<think>I would write {"verdict": "IRRELEVANT"} if') == ""


@pytest.mark.parametrize(
    "reply",
    [
        "  Plain text, kept as it is.\n",
        "The model ends its reasoning with `</think>`.",
        "Strip everything up to </think> first.",
        "It writes:\n<think>\nsteps\n</think>\nand then the answer.",
        '{"reason": "It explains the tag.</think> is one."}',
    ],
)
def test_a_reply_that_only_mentions_the_tags_is_kept(reply):
    assert strip_reasoning(reply) == reply
