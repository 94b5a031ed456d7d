"""Whether a page in a browser still shows any of its markup."""

import re

RAW_MARKUP = r".{0,30}(?:\$|\\[a-zA-Z(\[]|:::|\{[\w:-]+\}`).{0,30}"
_TEXT = """([part, left_out]) => {
    const copy = (document.querySelector(part) ?? document.body).cloneNode(true);
    copy.querySelectorAll(left_out).forEach(e => e.remove());
    return copy.textContent;
}"""


def prose(page, part, without="pre"):
    return page.evaluate(_TEXT, [part, f"{without}, pre, code, script, style, mjx-container"])


def assert_typeset(page, part):
    assert page.locator(".math:not(:has(mjx-container)), mjx-merror").count() == 0
    assert page.locator('mjx-container [style*="color: red"]').count() == 0
    assert not re.findall(RAW_MARKUP, prose(page, part))
