"""The CPU time to draw the example's report by our own SVG renderer, and by matplotlib."""

import io
import tempfile
import time
from pathlib import Path

import torchassess as ta
from torchassess.report.charts._chart import Chart
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.charts._svg import draw_svg
from torchassess.report.stock._analyses import Analyses
from torchassess.report.stock._page import stock_page


def seconds(work):
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def main():
    with tempfile.TemporaryDirectory() as folder:
        ta.write_example(folder)
        fitting, fit = seconds(ta.Assessment.from_file(Path(folder, "stock.toml")).fit)
    sections = stock_page(fit, Analyses(), None).sections.values()
    charts = [block for blocks in sections for block in blocks if isinstance(block, Chart)]
    ours, _ = seconds(lambda: [draw_svg(chart) for chart in charts])
    theirs, _ = seconds(
        lambda: [draw_figure(chart).savefig(io.BytesIO(), format="svg") for chart in charts]
    )
    print(f"{len(charts)} charts: ours {ours:.2f} s, matplotlib {theirs:.2f} s with its import")
    print(f"The fit itself took {fitting:.2f} s")


if __name__ == "__main__":
    main()
