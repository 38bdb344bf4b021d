"""Run the README's example, a trend whose noise and weight are unknown, and save its picture."""

import argparse
from pathlib import Path

import jax
from matplotlib.figure import Figure

from bregman_jax._demos import laplace, trend


def _parse(arguments: list[str] | None, figure: Figure) -> argparse.Namespace:
    """The options, checked before any time is spent."""
    parser = argparse.ArgumentParser(prog="python -m bregman_jax", description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("bregman_jax_demo.png"), help="where to save the figure"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the sampler's key")
    parser.add_argument(
        "--paper",
        action="store_true",
        help="compare three samplers on the Laplace law of Lau and Liu (2022) instead",
    )
    options = parser.parse_args(arguments)
    if not options.output.parent.is_dir():
        parser.error(f"the folder {options.output.parent} does not exist")
    if options.output.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        parser.error("--output must end in an image format such as .png, .pdf or .svg")
    return options


def main(arguments: list[str] | None = None) -> None:
    """Run the chosen example, which prints its results, and save its picture."""
    figure = Figure(layout="constrained")
    options = _parse(arguments, figure)
    demo = laplace if options.paper else trend
    demo.show(jax.random.key(options.seed), figure)
    figure.savefig(options.output, dpi=100)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
