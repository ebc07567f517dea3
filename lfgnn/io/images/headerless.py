"""Files with no header: pages one after another, of a size and type that the user gives."""

from dataclasses import replace

from lfgnn.errors import InputError
from lfgnn.io.frame import Headerless
from lfgnn.io.kept.access import RandomFile
from lfgnn.io.kept.form import Form
from lfgnn.io.kept.layout import Layout
from lfgnn.io.kept.survey import Found, Survey


def survey(file: RandomFile, lossy: bool, headerless: Headerless) -> Survey:
    """Return all whole pages as one stack. The bytes before and after them are kept."""
    pages, spare = divmod(file.size - headerless.skip, headerless.page_bytes)
    form = Form(*headerless.shape, headerless.word.str)
    layout = Layout(file, headerless.shape, form.dtype)
    layout.add_run(headerless.skip, form, max(pages, 1))
    remarks = ["no dtype= is given, so its numbers count as uint16"] * (headerless.dtype is None)
    if spare:
        left = f"has {spare:,} bytes after its last whole page"
        advice = "if it is not cut off, check shape=, dtype= and skip="
        if lossy:  # With the wrong type of number, a bound on the error would mean nothing.
            raise InputError(f"{left}, so it can only be coded losslessly; {advice}")
        remarks.append(f"it {left}, which are kept as they are; {advice}")
    return replace(Survey.of_spans([Found.plain("raw", layout)]), remarks=remarks)
